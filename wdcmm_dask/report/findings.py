"""The small tables of a result, and how its names and weights are printed."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.arrow import as_numpy
from wdcmm_dask.spec.options import SIDE_OPTIONS, as_list
from wdcmm_dask.spec.results import TYPICAL_LABELS, has_shares

#: Characters that a terminal or a parser would obey: controls, line breaks and bidi overrides.
_CONTROLS = *range(32), *range(127, 160), *range(0x2028, 0x202F), *range(0x2066, 0x206A)
ESCAPES = {code: ascii(chr(code))[1:-1] for code in (*_CONTROLS, 0xFFFE, 0xFFFF)}
#: Unicode's blocks of right-to-left scripts, and a run of words in them.
_RTL = "[\u0590-\u08ff\u200f\ufb1d-\ufdff\ufe70-\ufefc\U00010800-\U00010fff\U0001e800-\U0001efff]"
_RTL_RUN = re.compile(f"{_RTL}(?:[^A-Za-z,;:=()]*{_RTL})?")


@dataclass(frozen=True, eq=False)
class Findings:
    run: dict[str, Any]
    communities: pa.Table
    sweep: pa.Table
    #: None in a stored result that has no sample.parquet.
    sample: pa.Table | None
    #: None unless the run had `--levels`.
    tree: pa.Table | None = field(default=None, kw_only=True)

    @property
    def sides(self) -> str | None:
        """The option that gave the graph two sides, if one did."""
        return next((name for name in SIDE_OPTIONS if self.run["options"].get(name)), None)

    @property
    def kinds(self) -> tuple[str, ...]:
        """The columns of the ids: the source's, and then each target's."""
        columns = self.run["input"]["columns"]
        return columns["source"], *as_list(columns["target"])

    @property
    def has_kinds(self) -> bool:
        """Whether the run had several targets, so that its nodes have a `kind`."""
        return len(self.kinds) > 2

    @property
    def has_labels(self) -> bool:
        """Whether the nodes have names, from `--label`."""
        return TYPICAL_LABELS["typical"] in self.communities.column_names

    @property
    def is_grouped(self) -> bool:
        """Whether communities are drawn by group: they nest, or are too many to tell apart."""
        return self.tree is not None or not has_shares(self.run)

    @property
    def has_links(self) -> bool:
        """Whether the run measured the links between its communities."""
        return "group_links" in self.run

    def column(self, name: str) -> np.ndarray:
        """Return a numeric column of the table of communities."""
        return as_numpy(self.communities[name])

    def knows(self, column: str) -> bool:
        """Return whether the table of communities has this column, with any value in it."""
        table = self.communities
        return column in table.column_names and table[column].null_count < len(table)


def printable(value: object) -> str:
    """Return the value as text, as it was given, but with its control characters spelled out."""
    text = value.hex() if isinstance(value, bytes) else str(value)
    return text.translate(ESCAPES).encode(errors="backslashreplace").decode()


def name_of(node: object, longest: int = 40) -> str:
    """Return a printable name. A long one is cut between two graphemes, and ends in dots."""
    text = node[:longest].hex() if isinstance(node, bytes) else str(node)
    if len(text) > longest:
        from wcwidth import iter_graphemes

        text = "".join([*iter_graphemes(text[: longest - 2])][:-1]) + "..."
    return printable(text)


def isolate_name(name: str) -> str:
    """Return a name in bidi isolates, if it could otherwise reorder the line around it."""
    return f"\u2068{name}\u2069" if _RTL_RUN.search(name) else name


def format_sentence(text: str) -> str:
    """Return printable text in which each run of right-to-left words is isolated."""
    return _RTL_RUN.sub(lambda run: isolate_name(run[0]), printable(text))


def format_weight(weight: float) -> str:
    """Return a weight to six digits, but never round the whole part of one that is exact."""
    return f"{weight:,.0f}" if 1e5 <= abs(weight) < 1e15 else f"{weight:,.6g}"


def typical_names(row: dict[str, Any], column: str = "typical") -> list[Any]:
    """Return the labels of a community's typical members, or else their ids."""
    labels = row.get(TYPICAL_LABELS[column]) or [None] * len(row[column])
    return [label or node for node, label in zip(row[column], labels, strict=True)]


def shown_name(row: dict[str, Any]) -> Any:
    """Return a node's label, or else its id."""
    return row.get("label") or row["node"]
