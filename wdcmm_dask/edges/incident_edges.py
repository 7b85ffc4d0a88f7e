"""Read only the rows that have given nodes at their ends, by a join before the graph is built."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.arrow import as_text, is_number
from wdcmm_dask.edges.filters import apply
from wdcmm_dask.edges.ids import as_printed, decoded, without_floats
from wdcmm_dask.edges.parquet import ParquetPiece
from wdcmm_dask.edges.pieces import Piece, TablePiece
from wdcmm_dask.edges.plan import ReadPlan
from wdcmm_dask.engine.runner import Ref, Runner
from wdcmm_dask.footprint import Footprint
from wdcmm_dask.spec.options import ReadOptions
from wdcmm_dask.spec.results import SIDES


def select_rows(
    plan: ReadPlan, nodes: Ref, options: ReadOptions, runner: Runner, both_ends: bool = False
) -> ReadPlan | None:
    """Return a plan for the rows with one of `nodes` at either end, or at both; None if none has.

    `nodes` is a table with the column `node`, and perhaps `side` and `kind`. Every worker gets it.
    """
    replace(plan.footprint, movable=0).admit(runner)
    chunks = runner.map(_select, plan.chunks, nodes=nodes, options=options, both_ends=both_ends)
    sizes = runner.collect(_count_rows, chunks)
    if not (chunks := [chunk for chunk, size in zip(chunks, sizes, strict=True) if size]):
        return None
    ties, text_bytes = len(plan.columns.ids) - 1, max(each.text_bytes for each in plan.inputs)
    rows = ties * sum(sizes)
    footprint = Footprint.reading(rows, ties * len(chunks), max(sizes), text_bytes)
    inputs = [replace(each, stated=None) for each in plan.inputs]
    return replace(plan, chunks=chunks, footprint=footprint, rows=rows, inputs=inputs)


def _count_rows(pieces: Sequence[Piece]) -> int:
    return sum(piece.rows for piece in pieces)


def _select(
    pieces: Sequence[Piece], nodes: pa.Table, options: ReadOptions, both_ends: bool
) -> list[TablePiece]:
    found = []
    for piece in pieces:
        if _is_ruled_out(piece, nodes) or not len((rows := piece.read()).table):
            continue
        table = _join(rows.table, piece.columns.ids, nodes, options, both_ends)
        if len(table := apply(piece.columns.filters, table, rows.untyped, piece.origin)):
            kept, columns = replace(rows, table=table, nodes=()), replace(piece.columns, filters=())
            found.append(TablePiece(piece.origin, columns, len(table), kept))
    return found


def _is_ruled_out(piece: Piece, nodes: pa.Table) -> bool:
    """Return whether Parquet's statistics show that the piece lacks the one node that is wanted."""
    if len(nodes) > 1 or not isinstance(piece, ParquetPiece):
        return False
    # The statistics know one spelling of an id, and only text beyond ASCII has others.
    return str(node := nodes["node"][0].as_py()).isascii() and not piece.may_hold(node)


def _join(
    table: pa.Table, ends: list[str], nodes: pa.Table, options: ReadOptions, both_ends: bool
) -> pa.Table:
    """Return the rows to keep. Of several targets, those that are not kept become empty."""
    columns, is_wanted = {name: table[name] for name in table.column_names}, {}
    for name in ends:
        wanted = _nodes_of_column(nodes, name, is_source=name == ends[0])
        columns[name], is_wanted[name] = _find(decoded(table[name]), wanted, options.exact_ids)
    combine = pc.and_ if both_ends else pc.or_
    is_kept = {name: combine(is_wanted[ends[0]], is_wanted[name]) for name in ends[1:]}
    if len(is_kept) > 1:
        columns |= {name: pc.if_else(kept, columns[name], None) for name, kept in is_kept.items()}
    table = pa.Table.from_arrays(list(columns.values()), list(columns))
    table = table.filter(reduce(pc.or_, is_kept.values()))
    if both_ends or options.self_loops == "keep" or options.bipartite:
        return table
    # Loops alone would be refused as a graph without edges.
    source, target = (table[name] for name in ends)
    if source.type != target.type:
        source, target = (without_floats(end.cast(pa.large_string())) for end in (source, target))
    is_edge = pc.not_equal(source, target)
    return table.filter(pc.or_kleene(is_edge, is_edge.is_null()))


def _nodes_of_column(nodes: pa.Table, name: str, is_source: bool) -> pa.Array:
    """Return the ids that may stand in one column of the edges."""
    if "side" in nodes.column_names:
        nodes = nodes.filter(pc.equal(nodes["side"], as_text(SIDES[not is_source])))
    if "kind" in nodes.column_names and not is_source:
        nodes = nodes.filter(pc.equal(pc.utf8_lower(nodes["kind"]), as_text(name.lower())))
    return nodes["node"].combine_chunks()


def _find(
    ids: pa.ChunkedArray, wanted: pa.Array, is_exact: bool
) -> tuple[pa.ChunkedArray, pa.ChunkedArray]:
    """Return the ids, with the wanted ones spelled as they are wanted, and which those are."""
    are_integers = pa.types.is_signed_integer(ids.type) and pa.types.is_signed_integer(wanted.type)
    if are_integers or ids.type == wanted.type != pa.string():
        return ids, pc.is_in(ids, wanted)
    if any(are_bytes := ["binary" in str(each.type) for each in (ids, wanted)]):
        return ids, pc.is_in(ids, wanted if all(are_bytes) else pa.nulls(0, ids.type))
    # Ids of unlike types are compared as text: a text file spells numbers, and so do two sides.
    texts, wanted_texts = (each.cast(pa.large_string()) for each in (ids, wanted))
    if is_number(ids.type) or is_number(wanted.type):
        texts, wanted_texts = map(without_floats, (texts, wanted_texts))
    elif not is_exact and not all(pc.all(pc.string_is_ascii(t)).as_py() for t in (texts, wanted)):
        places = pc.index_in(as_printed(texts), as_printed(wanted_texts))
        ids = pc.coalesce(wanted_texts.take(places), texts).cast(ids.type)
        return ids, places.is_valid()
    return ids, pc.is_in(texts, wanted_texts)
