"""Split a table, matrix or graph that the caller holds in memory into pieces."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.edges.column_selector import ColumnSelector
from wdcmm_dask.edges.columns import Columns
from wdcmm_dask.edges.digests import hash_rows
from wdcmm_dask.edges.filters import Filter
from wdcmm_dask.edges.graphs import (
    Graph,
    as_graph,
    from_labelled_matrix,
    is_labelled_matrix,
    to_arrow_array,
)
from wdcmm_dask.edges.headerless import check_headerless
from wdcmm_dask.edges.pieces import Input, Rows, TablePiece, chunk_rows
from wdcmm_dask.engine.dask_collections import map_partitions
from wdcmm_dask.engine.runner import Ref, Runner, identity
from wdcmm_dask.errors import InputError
from wdcmm_dask.footprint import Footprint
from wdcmm_dask.spec.options import ReadOptions


def object_input(edges: Any, options: ReadOptions, runner: Runner) -> tuple[Input, list[int]]:
    """Return the input, whose pieces are references, and the number of rows in each piece."""
    origin = f"<{type(edges).__name__}>"
    graph = as_graph(edges, options, origin) or _from_table(edges, options, origin)
    table, columns = _select_columns(graph.edges, options, origin)
    if _is_dask(table):
        pieces, rows = _from_dask(table, origin, columns, runner)
    else:
        whole, nodes = _as_piece(table, origin, columns), [] if options.directed else graph.nodes
        spans = _row_ranges(whole.rows, whole.rows, runner.workers.threads)
        slices = [
            _slice(whole, span, [ids[at :: len(spans)] for ids in nodes])
            for at, span in enumerate(spans)
        ]
        pieces, rows = runner.map(identity, slices), [piece.rows for piece in slices]
    found = Input(origin, "memory", columns, pieces, graph.warnings, is_graph=bool(graph.nodes))
    return found, rows


def _from_table(table: Any, options: ReadOptions, origin: str) -> Graph:
    """Return the edges of a table, or of a DataFrame that is a matrix with names."""
    if _is_frame(table) and _is_matrix(table, options):
        values = table.to_numpy(float, na_value=np.nan)
        return from_labelled_matrix(values, table.index, table.columns, options, origin)
    if _is_frame(table):
        return Graph(table)
    if hasattr(table, "__arrow_c_stream__"):
        with suppress(pa.ArrowInvalid):
            return Graph(pa.table(table))
    raise InputError(
        f"Cannot read edges from this {type(table).__name__}. Give paths or URLs, a table with the "
        "ids in two columns, a SciPy or NumPy matrix, an AnnData, or a NetworkX graph."
    )


def _select_columns(table: Any, options: ReadOptions, origin: str) -> tuple[Any, Columns]:
    """Return the table with only the columns that are needed, and their roles."""
    schema, unnamed = _schema(table)
    if unnamed and not _is_dask(table) and len(table):
        head = [list(map(str, row)) for row in table[:1000].to_numpy(object).tolist()]
        check_headerless(schema, head, options, origin)
    select = ColumnSelector(options, list(map(Filter.parse, options.filter)))
    columns = select(schema, {}, origin, unnamed)
    assert columns is not None
    if _is_frame(table):
        return table[[table.columns[schema.names.index(name)] for name in columns.in_file]], columns
    return table.select(columns.in_file), columns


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


def _schema(table: Any) -> tuple[pa.Schema, bool]:
    """Return a rough schema to choose columns by, and whether they are only numbered."""
    if not _is_frame(table):
        return table.schema, False
    kinds = [pa.float64() if dtype.kind in "iuf" else pa.string() for dtype in table.dtypes]
    unnamed = list(table.columns) == list(range(len(kinds)))
    return pa.schema(zip(map(str, table.columns), kinds, strict=True)), unnamed


def _as_piece(table: Any, origin: str, columns: Columns) -> TablePiece:
    if _is_frame(table):
        arrays = [to_arrow_array(table[name], f"column {name!r}", origin) for name in table]
        table = pa.table(arrays, list(map(str, table)))
    return TablePiece(origin, columns, len(table), Rows(table))


def _row_ranges(rows: int, total: int, threads: int) -> list[range]:
    step = chunk_rows(total, threads)
    return [range(at, min(at + step, rows)) for at in range(0, rows, step)]


def _slice(whole: TablePiece, span: range, nodes: Sequence[pa.Array] = ()) -> TablePiece:
    table = whole.held.table
    if len(span) < len(table):
        # `take` copies the rows. A slice would be sent to a worker with all of the table's buffers.
        table = table.take(np.arange(span.start, span.stop))
    return replace(whole, rows=len(span) + sum(map(len, nodes)), held=Rows(table, nodes=nodes))


def _from_dask(
    frame: Any, origin: str, columns: Columns, runner: Runner
) -> tuple[list[Ref], list[int]]:
    Footprint.converting(runner).admit(runner)
    parts = map_partitions(runner, _convert_partition, frame, origin=origin, columns=columns)
    sizes, digests = zip(*runner.collect(attrgetter("rows", "digests"), parts), strict=True)
    cuts = [
        (parts[number], span, digests[number], number)
        for number, size in enumerate(sizes)
        for span in _row_ranges(size, sum(sizes), runner.workers.threads)
    ]
    pieces = runner.map(_slice_if_unchanged, *zip(*cuts, strict=True)) if cuts else []
    return pieces, [len(span) for _, span, _, _ in cuts]


def _convert_partition(frame: Any, origin: str, columns: Columns) -> TablePiece:
    piece = _as_piece(frame, origin, columns)
    return replace(piece, digests=hash_rows(piece.held.table))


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
