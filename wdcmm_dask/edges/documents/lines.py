"""Split the text of a whole file into lines and fields, with Arrow."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


def split_lines(text: str, comment: str) -> pa.Array:
    """Return the trimmed lines, except blank ones and those that match `comment`."""
    lines = pc.split_pattern_regex(pa.array([text], pa.large_string()), r"[\r\n]+").flatten()
    lines = pc.ascii_trim_whitespace(lines)
    return lines.filter(pc.invert(pc.match_substring_regex(lines, f"^({comment}|$)")))


def flatten_fields(rows: pa.Array) -> tuple[pa.Array, np.ndarray, np.ndarray]:
    """Return all fields, and for each the index of its row's first field and its column."""
    owners = pc.list_parent_indices(rows).to_numpy()
    firsts = np.searchsorted(owners, owners)
    return rows.flatten().cast(pa.string()), firsts, np.arange(len(owners)) - firsts
