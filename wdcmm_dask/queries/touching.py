"""Reading only the rows that have one node at either end."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.edges.columns import Columns, is_number
from wdcmm_dask.edges.filters import Filter, apply
from wdcmm_dask.edges.ids import as_printed, decoded, without_floats
from wdcmm_dask.edges.parquet import ParquetPiece
from wdcmm_dask.edges.pieces import Piece, Rows
from wdcmm_dask.edges.plan import ReadPlan
from wdcmm_dask.engine.runner import Runner
from wdcmm_dask.spec.options import ReadOptions


@dataclass(frozen=True, eq=False)
class _Kept:
    origin: str
    columns: Columns
    kept: Rows
    filters: list[Filter] = field(default_factory=list)
    batch_key = None

    @property
    def rows(self) -> int:
        return len(self.kept.table)

    def read(self, *_: Any) -> Rows:
        return self.kept


def touching(plan: ReadPlan, node: Any, options: ReadOptions, runner: Runner) -> ReadPlan | None:
    """The plan for those rows alone, which are then on the workers; None if there are none."""
    plan.footprint.admit(runner)
    has_loops = options.self_loops == "keep" or options.bipartite
    chunks = runner.map(_kept, plan.chunks, node=node, has_loops=has_loops)
    chunks = [each for each, size in zip(chunks, runner.collect(len, chunks), strict=True) if size]
    inputs = [replace(each, stated=None) for each in plan.inputs]
    small = replace(plan.footprint, movable=0)
    return replace(plan, chunks=chunks, inputs=inputs, footprint=small) if chunks else None


def _kept(pieces: Sequence[Piece], node: Any, has_loops: bool) -> list[_Kept]:
    found = []
    for piece in pieces:
        # The statistics know one spelling of an id, and only text beyond ASCII has others.
        if isinstance(piece, ParquetPiece) and str(node).isascii() and not piece.may_hold(node):
            continue
        if (rows := piece.read()).lists_nodes or not len(table := rows.table):
            continue
        ends = {name: _is(table[name], node) for name in piece.columns.ids}
        for name, is_node in ends.items():
            if isinstance(node, str) and "string" in str((ids := decoded(table[name])).type):
                own = pc.if_else(is_node, pa.scalar(node, ids.type), ids)
                table = table.set_column(table.column_names.index(name), name, own)
        table = table.filter(reduce(pc.or_ if has_loops else pc.xor, ends.values()))
        if len(table := apply(piece.filters, table, rows.untyped, piece.origin)):
            found.append(
                _Kept(piece.origin, piece.columns, replace(rows, table=table, node_lists=()))
            )
    return found


def _is(ids: pa.ChunkedArray, node: Any) -> pa.ChunkedArray:
    """With two sides, a result may spell as text what the edges have as a number."""
    ids = decoded(ids)
    if "string" in str(ids.type) and isinstance(node, int):
        ids = without_floats(ids)
    elif "string" in str(ids.type) and isinstance(node, str):
        ids = ids if pc.all(pc.string_is_ascii(ids)).as_py() else as_printed(ids)
        node = as_printed(pa.scalar(node)).as_py()
    try:
        value = pa.scalar(node if isinstance(node, bytes) else str(node)).cast(ids.type)
        is_alike = not is_number(ids.type) or str(int(value.as_py())) == str(node)
    except (pa.ArrowException, ValueError, OverflowError):
        is_alike = False
    return pc.equal(ids, value).fill_null(False) if is_alike else pa.repeat(False, len(ids))
