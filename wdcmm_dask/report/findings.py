"""What a result can show without its memberships or its edges."""

from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from wdcmm_dask.spec.options import SIDE_OPTIONS, as_list
from wdcmm_dask.spec.results import TYPICAL_LABELS, has_shares


@dataclass(frozen=True, eq=False)
class Findings:
    run: dict[str, Any]
    communities: pa.Table
    sweep: pa.Table
    #: None in a stored result that has no sample.parquet.
    sample: pa.Table | None
    #: Only with levels.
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
    def is_grouped(self) -> bool:
        """Whether communities are drawn by group: they nest, or are too many to tell apart."""
        return self.tree is not None or not has_shares(self.run)

    @property
    def has_links(self) -> bool:
        """Whether the run measured the links between its communities."""
        return "group_links" in self.run

    def knows(self, column: str) -> bool:
        """Return whether the table of communities has this column, with any value in it."""
        table = self.communities
        return column in table.column_names and table[column].null_count < len(table)


def printable(value: object) -> str:
    """Text that a terminal shows and does not obey."""
    text = value.hex() if isinstance(value, bytes) else str(value)
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def name_of(node: object, longest: int = 40) -> str:
    text = printable(node[: longest + 1] if isinstance(node, str | bytes) else node)
    return text if len(text) <= longest else text[: longest - 3] + "..."


def typical_names(row: dict[str, Any], column: str = "typical") -> list[Any]:
    """Of a community's row: their labels, or else their ids."""
    labels = row.get(TYPICAL_LABELS[column]) or [None] * len(row[column])
    return [label or node for node, label in zip(row[column], labels, strict=True)]


def shown_name(row: dict[str, Any]) -> Any:
    """Of a node's row."""
    return row.get("label") or row["node"]
