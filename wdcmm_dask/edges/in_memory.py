"""Split a table, matrix or graph that the caller holds in memory into pieces."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.edges.column_selector import ColumnSelector
from wdcmm_dask.edges.columns import Columns
from wdcmm_dask.edges.digests import hash_rows
from wdcmm_dask.edges.filters import Filter
from wdcmm_dask.edges.graphs import (
    from_labelled_matrix,
    from_matrix,
    from_networkx,
    is_labelled_matrix,
    neighbour_graph,
    to_arrow_array,
)
from wdcmm_dask.edges.headerless import check_headerless
from wdcmm_dask.edges.pieces import Input, NumberedNodes, Rows, chunk_rows
from wdcmm_dask.engine.dask_collections import map_partitions
from wdcmm_dask.engine.runner import Ref, Runner, identity
from wdcmm_dask.errors import InputError
from wdcmm_dask.footprint import Footprint
from wdcmm_dask.spec.options import ReadOptions


@dataclass(frozen=True, eq=False)
class TablePiece:
    origin: str
    columns: Columns
    filters: list[Filter]
    table: pa.Table
    lists_nodes: bool = False
    digests: tuple[int, ...] = ()
    batch_key = None

    @property
    def rows(self) -> int:
        return len(self.table)

    def read(self, *_: Any) -> Rows:
        return Rows(self.table, lists_nodes=self.lists_nodes)

    def __sizeof__(self) -> int:
        return self.table.nbytes


def object_input(
    edges: Any, options: ReadOptions, filters: list[Filter], runner: Runner
) -> tuple[Input, list[int]]:
    """Return the input, whose pieces are references, and the number of rows in each piece."""
    origin = f"<{type(edges).__name__}>"
    nodes: Sequence[Any] = []
    warnings: list[str] = []
    shape: tuple[int, ...] = ()
    if hasattr(edges, "is_multigraph"):
        edges, nodes = from_networkx(edges, options, origin)
    elif isinstance(edges, np.ndarray) or hasattr(edges, "tocoo"):
        shape = edges.shape
        edges, warnings = from_matrix(edges, options, origin)
    elif hasattr(edges, "obs_names"):
        graph, names = neighbour_graph(edges, options, origin), edges.obs_names
        edges, nodes, warnings = from_labelled_matrix(graph, names, names, options, origin)
    elif not _is_frame(edges):
        edges = _from_stream(edges)
    elif _is_matrix(edges, options):
        values, axes = edges.to_numpy(float, na_value=np.nan), (edges.index, edges.columns)
        edges, nodes, warnings = from_labelled_matrix(values, *axes, options, origin)

    edges, empty = _select_columns(edges, options, filters, origin)
    columns = empty.columns
    if _is_dask(edges):
        pieces, rows = _from_dask(edges, empty, runner)
    else:
        whole = _with_table(edges, empty)
        spans = _row_ranges(whole.rows, whole.rows, runner.workers.threads)
        pieces = [_slice(whole, span) for span in spans]
        if pieces:
            for name, ids in zip(columns.names, nodes, strict=False):
                if len(ids):
                    table = pa.table({name: to_arrow_array(ids, "its nodes", origin)})
                    pieces.append(TablePiece(origin, columns, [], table, lists_nodes=True))
            pieces += NumberedNodes.pieces(origin, columns, 0, shape, options)
        pieces, rows = runner.map(identity, pieces), [piece.rows for piece in pieces]
    return Input(origin, "memory", columns, pieces, warnings, is_graph=bool(nodes or shape)), rows


def _select_columns(
    table: Any, options: ReadOptions, filters: list[Filter], origin: str
) -> tuple[Any, TablePiece]:
    """Return the table with only the columns that are needed, and a piece without rows."""
    schema, unnamed = _schema(table)
    if unnamed and not _is_dask(table) and len(table):
        head = [list(map(str, row)) for row in table[:1000].to_numpy(object).tolist()]
        check_headerless(schema, head, options, origin)
    selected = ColumnSelector(options, filters)(schema, {}, origin, unnamed)
    assert selected is not None
    columns, filters = selected
    needed = list(dict.fromkeys([*columns.names, *(each.column for each in filters)]))
    empty = TablePiece(origin, columns, filters, pa.schema([]).empty_table())
    if _is_frame(table):
        return table[[table.columns[schema.names.index(name)] for name in needed]], empty
    return table.select(needed), empty


def _is_dask(table: Any) -> bool:
    return hasattr(table, "to_delayed")


def _is_frame(edges: Any) -> bool:
    return hasattr(edges, "iloc") and hasattr(edges, "columns")


def _is_matrix(frame: Any, options: ReadOptions) -> bool:
    if _is_dask(frame) or not all(dtype.kind in "biuf" for dtype in frame.dtypes):
        return False
    is_shaped = len(frame) == len(frame.columns) or bool(options.bipartite and len(frame))
    return is_shaped and is_labelled_matrix(
        frame.index[: len(frame.columns)], frame.columns, options
    )


def _from_stream(edges: Any) -> pa.Table:
    if hasattr(edges, "__arrow_c_stream__"):
        with suppress(pa.ArrowInvalid):
            return pa.table(edges)
    raise InputError(
        f"Cannot read edges from this {type(edges).__name__}. Give paths or URLs, a table with the "
        "ids in two columns, a SciPy or NumPy matrix, an AnnData, or a NetworkX graph."
    )


def _schema(table: Any) -> tuple[pa.Schema, bool]:
    """Return a rough schema to choose columns by, and whether they are only numbered."""
    if not _is_frame(table):
        return table.schema, False
    kinds = [pa.float64() if dtype.kind in "iuf" else pa.string() for dtype in table.dtypes]
    unnamed = list(table.columns) == list(range(len(kinds)))
    return pa.schema(zip(map(str, table.columns), kinds, strict=True)), unnamed


def _with_table(table: Any, piece: TablePiece) -> TablePiece:
    if _is_frame(table):
        table = pa.table(
            {
                str(name): to_arrow_array(table[name], f"column {name!r}", piece.origin)
                for name in table
            }
        )
    return replace(piece, table=table)


def _row_ranges(rows: int, total: int, threads: int) -> list[range]:
    step = chunk_rows(total, threads)
    return [range(at, min(at + step, rows)) for at in range(0, rows, step)]


def _slice(piece: TablePiece, span: range) -> TablePiece:
    if len(span) == piece.rows:
        return piece
    # `take` copies the rows. A slice would be sent to a worker with all of the table's buffers.
    return replace(piece, table=piece.table.take(np.arange(span.start, span.stop)))


def _from_dask(frame: Any, empty: TablePiece, runner: Runner) -> tuple[list[Ref], list[int]]:
    Footprint.converting(runner).admit(runner)
    parts = map_partitions(runner, _convert_partition, frame, piece=empty)
    sizes, digests = zip(*runner.collect(_size_and_digests, parts), strict=True)
    cuts = [
        (parts[number], span, digests[number], number)
        for number, size in enumerate(sizes)
        for span in _row_ranges(size, sum(sizes), runner.workers.threads)
    ]
    pieces = runner.map(_slice_if_unchanged, *zip(*cuts, strict=True)) if cuts else []
    return pieces, [len(span) for _, span, _, _ in cuts]


def _convert_partition(frame: Any, piece: TablePiece) -> TablePiece:
    piece = _with_table(frame, piece)
    return replace(piece, digests=hash_rows(piece.table))


def _size_and_digests(piece: TablePiece) -> tuple[int, tuple[int, ...]]:
    return piece.rows, piece.digests


def _slice_if_unchanged(
    piece: TablePiece, span: range, digests: tuple[int, ...], number: int
) -> TablePiece:
    """Return some rows of a partition, unless it came out differently after a worker's loss."""
    # The order matters only where the rows are dealt to several tasks.
    compared = 1 if len(span) == piece.rows else 2
    if piece.digests[:compared] != digests[:compared]:
        raise InputError(
            f"Partition {number} of {piece.origin} changed while it was being read: after a worker "
            "was lost, it came out differently. Write the frame to Parquet, and give that."
        )
    return _slice(piece, span)
