"""The table of node ids, which stays on the workers."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.arrow import as_arrow, as_bytes, as_flags, as_numpy, as_texts
from wdcmm_dask.edges.ids import IdColumn, as_printed, comparable, decoded, working_type
from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.numbering import converted, cut_points
from wdcmm_dask.spec.results import SIDES


@dataclass(frozen=True, eq=False)
class Nodes:
    #: Each block's ids in ascending order, in a working type.
    ids: Parts
    #: The first id of every block but the first.
    splitters: list[Any]
    columns: list[IdColumn]
    #: The type in which results give the ids.
    kind: pa.DataType
    #: With two sides, each row's kind of node: 0 for a source, and from 1 on for the targets. An id
    #: has a row for each kind that it is of.
    sides: Parts | None = None
    is_directed: bool = False
    #: The column of each kind.
    kinds: tuple[str, ...] = SIDES

    @property
    def keys(self) -> tuple[str, ...]:
        """The columns of a table that tell the rows of one id apart."""
        return ("side", "kind")[: len(self.kinds) - 1] if self.sides else ()

    def match(self, runner: Runner, tables: Parts, origin: str) -> Parts:
        """Send rows to the blocks of their `node`, adding its `row` there (null if unknown).

        With two sides, a `side` of 0 or 1 says which row is meant, or a `kind` that names a column.
        Without those, a directed node's rows both are. Text finds its node in any Unicode spelling.
        """
        located = self._located(runner, tables, origin)
        if self.columns[0].is_text and any(runner.collect(_has_strays, located)):
            strays = self._located(runner, runner.map(_strays_by_print, located), origin)
            respelled = runner.map(_as_the_nodes_spell, strays, self.by_print(runner))
            located = runner.map(_with_strays, located, self._located(runner, respelled, origin))
        if self.sides is None:
            return located
        shared = {"names": self.kinds, "either": self.is_directed, "origin": origin}
        return runner.map(_of_its_kind, located, self.ids, self.sides, **shared)

    def by_print(self, runner: Runner) -> Parts:
        """Return each `id` beyond ASCII, in the block of its printed form, which is `node`."""
        return self._located(runner, runner.map(_by_print, self.ids), "the ids")

    def _located(self, runner: Runner, tables: Parts, origin: str) -> Parts:
        cuts = runner.map(
            _cut, tables, splitters=self.splitters, columns=self.columns, origin=origin
        )
        return runner.map(_locate, runner.exchange(cuts, len(self.ids)), self.ids)


def is_beyond_ascii(ids: pa.Array) -> bool:
    return bool(as_bytes(ids)[1].max(initial=0) > 127)


def _by_print(ids: pa.Array) -> pa.Table:
    ids = pc.unique(ids.filter(pc.invert(pc.string_is_ascii(ids))))
    return pa.Table.from_arrays([as_printed(ids), ids], ["node", "id"])


def _is_stray(located: pa.Table) -> pa.ChunkedArray:
    """Return whether each row has found no node, and could do so in another Unicode spelling."""
    return pc.and_not(located["row"].is_null(), pc.string_is_ascii(located["node"]))


def _has_strays(located: pa.Table) -> bool:
    return bool(pc.any(_is_stray(located)).as_py())


def _strays_by_print(located: pa.Table) -> pa.Table:
    strays = located.filter(_is_stray(located)).drop_columns("row")
    strays = strays.rename_columns([*strays.column_names[:-1], "given"])
    return strays.append_column("node", as_printed(strays["given"]))


def _as_the_nodes_spell(strays: pa.Table, spellings: pa.Table) -> pa.Table:
    ids = spellings["id"].take(pc.index_in(strays["node"], spellings["node"]))
    nodes = pc.if_else(strays["row"].is_valid(), strays["node"], pc.coalesce(ids, strays["given"]))
    return strays.drop_columns(["given", "node", "row"]).append_column("node", nodes)


def _with_strays(located: pa.Table, strays: pa.Table) -> pa.Table:
    """Return the rows with the respelled ones, except for nodes that match as they are spelled."""
    rows = pc.if_else(pc.is_in(strays["row"], located["row"]), None, strays["row"])
    strays = strays.drop_columns("row").append_column("row", rows)
    kept = located.filter(pc.invert(_is_stray(located)))
    return pa.concat_tables([kept, strays], promote_options="permissive")


def _cut(
    table: pa.Table, splitters: Sequence[Any], columns: list[IdColumn], origin: str
) -> list[pa.Table]:
    nodes = decoded(table["node"])
    if nodes.null_count:
        raise InputError(f"{nodes.null_count:,} rows of {origin} have no node. Remove them.")
    if len(nodes):
        nodes, column = comparable(nodes, origin, "node")
        columns = [*columns, column]
    table = table.drop_columns("node").append_column(
        "node", converted(nodes, working_type(columns))
    )
    table = table.sort_by("node")
    points = cut_points(table["node"], splitters)
    return [table.take(as_arrow(np.arange(low, high))) for low, high in pairwise(points)]


def _locate(tables: Sequence[pa.Table], ids: pa.Array) -> pa.Table:
    table = pa.concat_tables(tables, promote_options="permissive")
    return table.append_column(
        "row", pc.index_in(table["node"], converted(ids, table["node"].type))
    )


def _of_its_kind(
    table: pa.Table,
    ids: pa.Array,
    kinds: np.ndarray,
    names: Sequence[str],
    either: bool,
    origin: str,
) -> pa.Table:
    """Return the table with each `row` moved from its id's first row to that of the right kind."""
    numbers, all_kinds = np.arange(len(ids)), np.arange(len(names))
    firsts = np.maximum.accumulate(np.where(np.append(False, twins(ids)), 0, numbers))
    by_kind = np.full((len(ids) + 1, len(names)), -1, np.int32)
    by_kind[firsts, kinds] = numbers
    found = by_kind[as_numpy(table["row"])]
    if "side" in table.column_names:
        found[as_numpy(table["side"])[:, None] != (all_kinds > 0)] = -1
    if "kind" in table.column_names:
        wanted = kind_numbers(table["kind"], names)[:, None]
        found[(wanted >= 0) & (wanted != all_kinds)] = -1
    rows, is_several = found.max(axis=1), (found >= 0).sum(axis=1) > 1
    if is_several.any() and not either:
        example = table["node"][int(is_several.argmax())].as_py()
        what, key, values = "a source and also a target", "side", SIDES
        if len(names) > 2:
            what, key, values = "nodes of several columns", "kind", names  # type: ignore[assignment]
        raise InputError(
            f"The id {example!r:.60} of {origin} names {what}. Add a column {key!r} that says "
            f"{' or '.join(map(repr, values))}."
        )
    table = pa.concat_tables([table, table.filter(as_flags(is_several))])
    rows = np.concatenate([rows, found[is_several, 0]])
    return table.drop_columns("row").append_column("row", as_arrow(rows, rows >= 0))


def kind_numbers(given: Any, names: Sequence[str]) -> np.ndarray:
    """Return each kind's place among the columns' names, in either case; −1 for any other."""
    texts = (pc.utf8_lower(each.cast(pa.string())) for each in (decoded(given), as_texts(names)))
    return as_numpy(pc.index_in(*texts))


def kind_names(kinds: np.ndarray, names: Sequence[str]) -> pa.Array:
    return as_texts(names).take(as_arrow(kinds.astype(np.int32)))


def twins(ids: pa.Array) -> np.ndarray:
    """Return, for each row but the last, whether the next has the same id."""
    return as_numpy(pc.equal(ids[:-1], ids[1:]))


def key_values(key: str, values: Any, origin: str) -> Any:
    """Return a table's column `side` or `kind` as `Nodes.match` takes it."""
    return side_numbers(values, origin) if key == "side" else decoded(values).cast(pa.string())


def side_numbers(names: Any, origin: str) -> Any:
    """Return 0 for "source" and 1 for "target"."""
    texts = decoded(names).cast(pa.string())
    numbers = pc.index_in(texts, as_texts(SIDES))
    if numbers.null_count:
        example = texts.filter(numbers.is_null())[0].as_py()
        raise InputError(f"A 'side' of {origin} is {example!r:.60}. Use 'source' or 'target'.")
    return numbers
