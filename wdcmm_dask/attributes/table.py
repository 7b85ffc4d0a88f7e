"""Read a table of attributes, and send each row to the block of its node."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.arrow import as_arrow, as_numpy
from wdcmm_dask.attributes.type_inference import infer_types
from wdcmm_dask.attributes.values import as_label, to_plain
from wdcmm_dask.edges.graphs import attributes_of
from wdcmm_dask.edges.ids import IdColumn, decoded, respelled
from wdcmm_dask.edges.pieces import Piece
from wdcmm_dask.edges.plan import ReadPlan, plan_reading
from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.nodes import Nodes, key_values, twins
from wdcmm_dask.report.findings import name_of
from wdcmm_dask.spec.options import AttributeOptions, NodeTableOptions, ReadOptions

_ORIGIN = "the --nodes table"


@dataclass(frozen=True, eq=False)
class Attributes:
    """The nodes' attributes, as a table for each block with a row for each of its nodes."""

    labels: Parts | None
    #: The columns of `--describe`.
    values: Parts | None
    #: The `attributes` of run.json.
    report: dict[str, Any]
    warnings: list[str]


def read_attributes(
    asked: AttributeOptions, edges: ReadOptions, nodes: Nodes, runner: Runner
) -> Attributes:
    table = attributes_of(asked.nodes)
    if hasattr(asked.nodes, "reset_index") and _has_ids_as_index(table, asked):
        table = table.reset_index()
    wanted = [("--label", asked.label)] if asked.label else []
    wanted += [("--describe", name) for name in asked.describe]
    known: list[Any] = [name for _, name in wanted] or [None]
    options = NodeTableOptions(
        known[0],
        asked.node_id or known[-1],
        header="yes",
        decimal=edges.decimal,
        node_id=asked.node_id,
        wanted=tuple(wanted),
        keys=nodes.keys,
    )
    try:
        plan = plan_node_table(table, options, edges, runner)
    except InputError as error:
        raise InputError(f"--nodes: {error}") from None
    return _join_attributes(plan, asked, nodes, edges.decimal, runner)


def plan_node_table(
    table: Any, options: NodeTableOptions, edges: ReadOptions, runner: Runner
) -> ReadPlan:
    """Plan to read a table as it is detected, or else with the edges' separator and encoding."""
    like_edges = replace(options, separator=edges.separator, encoding=edges.encoding)
    if like_edges != options:
        with suppress(InputError):
            plan = plan_reading(table, options, runner)
            # All rows are read, since a byte of another encoding may come late.
            runner.collect(_count_rows, plan.chunks)
            return plan
    return plan_reading(table, like_edges, runner)


def read_node_rows(piece: Piece, origin: str) -> pa.Table:
    """Return a piece's ids as `node`, its attributes as "0", "1" and so on, and its keys."""
    table, columns = piece.read().table, piece.columns
    own = {"node": decoded(table[columns.source])}
    for at, name in enumerate(columns.attributes):
        own[str(at)] = to_plain(table[name], name, piece.origin)
    for name in columns.keys:
        if (key := name.strip().casefold()) == "label":
            own[key] = to_plain(table[name], name, piece.origin)
        else:
            own[key] = key_values(key, table[name], origin)
    return pa.Table.from_arrays(list(own.values()), list(own))


def _count_rows(pieces: Sequence[Piece]) -> int:
    return sum(len(piece.read().table) for piece in pieces)


def _has_ids_as_index(frame: Any, asked: AttributeOptions) -> bool:
    names = {str(name).casefold() for name in frame.columns}
    if asked.node_id:
        return asked.node_id.casefold() not in names
    return not names & {"node", "id"} and (
        frame.index.name is not None
        or frame.index.dtype.kind not in "iu"
        or frame.columns[0] in (asked.label, *asked.describe)
    )


def _join_attributes(
    plan: ReadPlan, asked: AttributeOptions, nodes: Nodes, decimal: str | None, runner: Runner
) -> Attributes:
    plan.footprint.check(runner)
    columns = plan.inputs[0].columns
    wanted = list(columns.attributes)
    has_label = bool(asked.label or not asked.describe)
    rows, counts = runner.unzip(runner.map(_read_chunk, plan.chunks, like=nodes.columns[0]), 2)
    located = nodes.match(runner, rows, _ORIGIN)
    tables, matched = runner.unzip(runner.map(_align_to_block, located, nodes.ids, names=wanted), 2)
    read, examples = zip(*runner.gather(counts), strict=True)
    used, known, size = np.sum(runner.gather(matched), axis=0).tolist()
    if not sum(read):
        raise InputError(f"--nodes: {', '.join(plan.names)} has no rows. Check that it is whole.")
    if not known:
        theirs = runner.gather(runner.call(pa.Array.slice, nodes.ids[0], 0, 1))[0].as_py()
        raise InputError(
            f"No id in column {columns.source!r} of {', '.join(plan.names)} names a node: it has "
            f"{name_of(examples[0])!r}, and the graph {name_of(theirs)!r}. Name the id column with "
            "--node-id, and spell the ids alike."
        )
    report = {
        "paths": plan.names,
        "node_id": columns.source,
        "label": wanted[0] if has_label else None,
        "describe": wanted[has_label:],
        "rows": sum(read),
        "unmatched_rows": sum(read) - used,
        "unmatched_nodes": size - known,
    }
    warnings = []
    if size > known:
        warnings.append(
            f"{size - known:,} of the {size:,} nodes have no row in {', '.join(plan.names)}, and "
            f"{report['unmatched_rows']:,} of its {sum(read):,} rows name no node."
        )
    labels = runner.map(_label_column, tables) if has_label else None
    values = None
    if asked.describe:
        values = runner.map(_described_columns, tables, names=wanted[has_label:])
        values, doubts = infer_types(runner, values, plan.inputs[0].is_text, decimal)
        warnings += doubts
    return Attributes(labels, values, report, warnings)


def _read_chunk(pieces: Sequence[Piece], like: IdColumn) -> tuple[pa.Table, tuple[int, Any]]:
    """Return the rows whose id could be a node's; and the count of all rows with one example id."""
    tables, count, example = [], 0, None
    for piece in pieces:
        table = read_node_rows(piece, _ORIGIN)
        count += len(table)
        example = example or next(iter(table["node"][:1].to_pylist()), None)
        table = table.filter(pc.invert(table["node"].is_null(nan_is_null=True)))
        table = table.set_column(0, "node", respelled(table["node"], like))
        tables.append(table.filter(table["node"].is_valid()))
    return pa.concat_tables(tables, promote_options="permissive"), (count, example)


def _align_to_block(table: pa.Table, ids: pa.Array, names: list[str]) -> tuple[pa.Table, list[int]]:
    """Return a row for each node; and the counts of rows used, nodes matched, and all nodes."""
    table = table.filter(table["row"].is_valid())
    rows, places = as_numpy(table["row"]), np.full(len(ids), -1)
    places[rows] = np.arange(len(rows))
    repeats = np.flatnonzero(places[rows] != np.arange(len(rows)))
    values = table.select([str(at) for at in range(len(names))])
    for name, column in zip(names, values.columns, strict=True):
        one, other = (
            as_label(column.take(as_arrow(at))) for at in (repeats, places[rows[repeats]])
        )
        if len(odd := repeats[as_numpy(pc.not_equal(one.fill_null(""), other.fill_null("")))]):
            raise InputError(
                f"The node {name_of(ids[rows[odd[0]]].as_py())!r} has several rows in {_ORIGIN}, "
                f"which differ in {name!r}. Keep one row for each node, or check --node-id."
            )
    # A directed node's one row serves both of its roles.
    is_either = not {"side", "kind"} & set(table.column_names)
    has_twin = np.append(twins(ids), False)[rows] if is_either else []
    used = len(rows) - int(np.count_nonzero(has_twin))
    counts = [used, int(np.count_nonzero(places >= 0)), len(ids)]
    return values.take(as_arrow(places, places >= 0)), counts


def _label_column(table: pa.Table) -> pa.ChunkedArray:
    return as_label(table.column(0))


def _described_columns(table: pa.Table, names: list[str]) -> pa.Table:
    return pa.Table.from_arrays(table.columns[-len(names) :], names)
