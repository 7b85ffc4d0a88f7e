"""Tables, matrices and NetworkX graphs that the caller holds, as pieces."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.edges.columns import Columns
from wdcmm_dask.edges.digests import digests_of
from wdcmm_dask.edges.filters import Filter
from wdcmm_dask.edges.graphs import (
    array_of,
    from_matrix,
    from_named,
    from_networkx,
    is_named_matrix,
    neighbour_graph,
)
from wdcmm_dask.edges.pieces import Input, NumberedNodes, Rows, chunk_rows
from wdcmm_dask.edges.selecting import Selector
from wdcmm_dask.edges.unnamed import check_unnamed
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
    """The input, whose pieces are references, and the rows of each piece."""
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
        edges, nodes, warnings = from_named(graph, names, names, options, origin)
    elif not _is_frame(edges):
        edges = _from_stream(edges)
    elif _is_matrix(edges, options):
        values = edges.to_numpy(float, na_value=np.nan)
        edges, nodes, warnings = from_named(values, edges.index, edges.columns, options, origin)

    schema, unnamed = _schema(edges)
    if unnamed and not hasattr(edges, "to_delayed") and len(edges):
        head = [list(map(str, row)) for row in edges[:1000].to_numpy(object).tolist()]
        check_unnamed(schema, head, options, origin)
    selected = Selector(options, filters)(schema, {}, origin, unnamed)
    assert selected is not None
    columns, filters = selected
    needed = list(dict.fromkeys([*columns.names, *(each.column for each in filters)]))
    empty = TablePiece(origin, columns, filters, pa.schema([]).empty_table())
    if _is_frame(edges):
        edges = edges[[edges.columns[schema.names.index(name)] for name in needed]]
    if hasattr(edges, "to_delayed"):
        pieces, rows = _from_dask(edges, empty, runner)
    else:
        whole = _filled(edges if _is_frame(edges) else edges.select(needed), empty)
        pieces = [
            _cut(whole, span) for span in _spans(whole.rows, whole.rows, runner.workers.threads)
        ]
        if pieces:
            lists = [
                pa.table({name: array_of(own, "its nodes", origin)})
                for name, own in zip(columns.names, nodes, strict=False)
                if len(own)
            ]
            pieces += [TablePiece(origin, columns, [], own, lists_nodes=True) for own in lists]
            pieces += NumberedNodes.pieces(origin, columns, 0, shape, options)
        pieces, rows = runner.map(identity, pieces), [piece.rows for piece in pieces]
    return Input(origin, "memory", columns, pieces, warnings, is_graph=bool(nodes or shape)), rows


def _is_frame(edges: Any) -> bool:
    return hasattr(edges, "iloc") and hasattr(edges, "columns")


def _is_matrix(frame: Any, options: ReadOptions) -> bool:
    if hasattr(frame, "to_delayed") or not all(dtype.kind in "biuf" for dtype in frame.dtypes):
        return False
    is_shaped = len(frame) == len(frame.columns) or bool(options.bipartite and len(frame))
    return is_shaped and is_named_matrix(frame.index[: len(frame.columns)], frame.columns, options)


def _from_stream(edges: Any) -> pa.Table:
    if hasattr(edges, "__arrow_c_stream__"):
        with suppress(pa.ArrowInvalid):
            return pa.table(edges)
    raise InputError(
        f"Cannot read edges from this {type(edges).__name__}. Give paths or URLs, a table with the "
        "ids in two columns, a SciPy or NumPy matrix, an AnnData, or a NetworkX graph."
    )


def _schema(table: Any) -> tuple[pa.Schema, bool]:
    """Enough of a schema to choose the columns by, and whether they are only numbered."""
    if not _is_frame(table):
        return table.schema, False
    kinds = [pa.float64() if dtype.kind in "iuf" else pa.string() for dtype in table.dtypes]
    unnamed = list(table.columns) == list(range(len(kinds)))
    return pa.schema(zip(map(str, table.columns), kinds, strict=True)), unnamed


def _filled(table: Any, piece: TablePiece) -> TablePiece:
    if _is_frame(table):
        table = pa.table(
            {str(name): array_of(table[name], f"column {name!r}", piece.origin) for name in table}
        )
    return replace(piece, table=table)


def _spans(rows: int, total: int, threads: int) -> list[range]:
    step = chunk_rows(total, threads)
    return [range(at, min(at + step, rows)) for at in range(0, rows, step)]


def _cut(piece: TablePiece, span: range) -> TablePiece:
    if len(span) == piece.rows:
        return piece
    # A slice would be sent with all of its buffers.
    return replace(piece, table=piece.table.take(np.arange(span.start, span.stop)))


def _from_dask(frame: Any, empty: TablePiece, runner: Runner) -> tuple[list[Ref], list[int]]:
    Footprint.converting(runner).admit(runner)
    parts = map_partitions(runner, _partition, frame, piece=empty)
    sizes, digests = zip(*runner.collect(_measured, parts), strict=True)
    cuts = [
        (parts[number], span, digests[number], number)
        for number, size in enumerate(sizes)
        for span in _spans(size, sum(sizes), runner.workers.threads)
    ]
    pieces = runner.map(_cut_if_same, *zip(*cuts, strict=True)) if cuts else []
    return pieces, [len(span) for _, span, _, _ in cuts]


def _partition(frame: Any, piece: TablePiece) -> TablePiece:
    piece = _filled(frame, piece)
    return replace(piece, digests=digests_of(piece.table))


def _measured(piece: TablePiece) -> tuple[int, tuple[int, ...]]:
    return piece.rows, piece.digests


def _cut_if_same(
    piece: TablePiece, span: range, digests: tuple[int, ...], number: int
) -> TablePiece:
    """A partition that was lost with its worker is computed again, perhaps from other data."""
    # The order matters only where the rows are dealt to several tasks.
    compared = 1 if len(span) == piece.rows else 2
    if piece.digests[:compared] != digests[:compared]:
        raise InputError(
            f"Partition {number} of {piece.origin} changed while it was being read: after a worker "
            "was lost, it came out differently. Write the frame to Parquet, and give that."
        )
    return _cut(piece, span)
