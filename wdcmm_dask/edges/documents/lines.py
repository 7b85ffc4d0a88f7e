"""What the readers share: their result, and lines of text as Arrow arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


@dataclass(frozen=True)
class Graph:
    #: With ids as text, in `source` and `target`.
    edges: pa.Table
    #: The ids to list, with an edge or not: all, or those of each side.
    nodes: Sequence[pa.Array] = ()
    warnings: list[str] = field(default_factory=list)
    #: The bytes of its file.
    size: int = 0


def lines_of(text: str, comment: str) -> pa.Array:
    """Trimmed, less the blank ones and those that match `comment`."""
    lines = pc.split_pattern_regex(pa.array([text], pa.large_string()), r"[\r\n]+").flatten()
    lines = pc.ascii_trim_whitespace(lines)
    return lines.filter(pc.invert(pc.match_substring_regex(lines, f"^({comment}|$)")))


def fields_of(rows: pa.Array) -> tuple[pa.Array, np.ndarray, np.ndarray]:
    """Of lists: all fields, and for each where its row begins and its place in that."""
    owners = pc.list_parent_indices(rows).to_numpy()
    firsts = np.searchsorted(owners, owners)
    return rows.flatten().cast(pa.string()), firsts, np.arange(len(owners)) - firsts
