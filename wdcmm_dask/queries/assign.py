"""`assign`: compute the memberships of nodes that a result does not have."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.edges.filters import Filter
from wdcmm_dask.edges.ids import spelling_difference
from wdcmm_dask.edges.plan import check_outside
from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.graph import Graph, LoadedGraph
from wdcmm_dask.membership.confidence import Odds
from wdcmm_dask.membership.model import Model
from wdcmm_dask.membership.solution import Fitted
from wdcmm_dask.methods.out_of_sample import place
from wdcmm_dask.progress.stage import Stage
from wdcmm_dask.queries.outdated import check_current
from wdcmm_dask.queries.output import check_folder, staging, write_parts_folder
from wdcmm_dask.queries.request import (
    Request,
    check_weights,
    keys_as_in_the_run,
    weighted_as_in_the_run,
)
from wdcmm_dask.report.findings import name_of
from wdcmm_dask.results.folder import MEMBERSHIPS, Contents
from wdcmm_dask.results.join import count_located, locate_rows, share_names, shares_by_row
from wdcmm_dask.results.parts import PartitionedTable
from wdcmm_dask.results.tables import membership_table, with_confidence
from wdcmm_dask.results.tree import ancestors_in
from wdcmm_dask.results.writing import check_folder_name
from wdcmm_dask.spec.options import as_list, yes_or_no
from wdcmm_dask.spec.results import has_shares
from wdcmm_dask.storage.place import Place


@dataclass(frozen=True, eq=False)
class Placer:
    """What `assign` needs of a result, prepared once for any number of batches."""

    result: Contents
    model: Model
    odds: Odds
    ancestors: np.ndarray | None

    @staticmethod
    def of(result: Contents) -> Placer:
        check_current(result, "its fitted model")
        model = Model.stored(result.run, result.communities)
        assert model is not None
        ancestors = ancestors_in(result) if "levels" in result.run else None
        return Placer(result, model, Odds.of(model, result.communities), ancestors)


@dataclass(frozen=True, eq=False)
class Assigned:
    memberships: PartitionedTable
    #: The nodes of the edges that are new; the new ones that stay unassigned; and the known ones.
    new: int
    unassigned: int
    known: int
    warnings: list[str]


@contextmanager
def assign_nodes(placer: Placer, request: Request) -> Iterator[Assigned]:
    """Yield the new nodes' memberships, which stay on the workers while the block lasts."""
    with request.runner() as runner:
        graph = request.stages.run(_LOAD, request, runner)
        check_weights(placer.result, graph)
        tables = request.stages.run(_JOIN, graph, placer.result, share_names(placer.result))
        if not (known := count_located(runner, tables)):
            raise _no_known_id_error(graph, placer.result)
        _check_filters(request, graph, known)
        yield request.stages.run(_PLACE, graph, tables, placer)


def assign_to_folder(result: Contents, request: Request, out: Any, overwrite: Any) -> Assigned:
    """Write the new nodes' memberships. Only the returned counts and warnings stay valid."""
    placer, overwrite = Placer.of(result), yes_or_no("overwrite", overwrite)
    check_outside(out, request.edges)
    check_folder_name(Place.at(out))
    folder = check_folder(Place.at(out) / MEMBERSHIPS, overwrite)
    # The drafts are removed last, when no worker is still writing them.
    with ExitStack() as stack, assign_nodes(placer, request) as found:
        staged = stack.enter_context(staging(folder))
        # Another job may have written there meanwhile.
        check_folder(folder, overwrite)
        request.stages.run(_WRITE, found.memberships, staged, folder)
    return found


def _check_filters(request: Request, graph: LoadedGraph, known: int) -> None:
    """Refuse a filter of the run that may have chosen its day, and so keeps today's rows out."""
    if "filter" not in request.reading.inherited or isinstance(request.edges, Graph):
        return
    filters, effect = request.reading.filter, "leaves no new node"
    if known < graph.matrix.nodes:
        # A filter on the ids or the weight says what an edge is, and holds on any day.
        names = (name for own in graph.input["columns"].values() for name in as_list(own))
        columns = {name.casefold() for name in names if name}
        lasting = [each for each in filters if Filter.parse(each).column.casefold() in columns]
        if lasting == filters:
            return
        reading = replace(request.reading, filter=lasting, invalid="drop")
        whole = replace(request, reading=reading).load(graph.matrix.runner)
        if not (left_out := _rows_kept(whole) - _rows_kept(graph)):
            return
        effect = f"leaves out {left_out:,} rows"
    raise InputError(
        f"The result's own run had --filter {' and '.join(map(repr, filters))}, which {effect} "
        f"of {', '.join(graph.input['paths'])}. Give the --filter that these edges need, even if "
        "it is the same, or --filter '' for none."
    )


def _rows_kept(graph: LoadedGraph) -> int:
    return graph.input["rows"] - graph.input["dropped"]["filtered"]


def _place_nodes(graph: LoadedGraph, tables: Parts, placer: Placer) -> Assigned:
    run, runner = placer.result.run, graph.matrix.runner
    matrix = weighted_as_in_the_run(graph, run, tables)
    known = runner.map(shares_by_row, tables, k=run["k"])
    placed = place(matrix, known, placer.model, placer.odds)
    parts = placed.rows, placed.confidence, keys_as_in_the_run(graph, placer.result), tables
    form = {"k": run["k"], "is_filled": has_shares(run), "ancestors": placer.ancestors}
    rows = runner.map(_new_rows, *parts, fit=placed.fit, **form)
    if placer.result.has_labels:
        rows = runner.map(_add_null_label, rows)
    new, unassigned = runner.sum(_count_rows, rows).tolist()
    table = PartitionedTable(runner, rows)
    return Assigned(table, new, unassigned, matrix.nodes - new, graph.warnings)


_LOAD = Stage("load", "Reading the edges", Request.load)
_JOIN = Stage("join", "Finding their nodes in the result", locate_rows)
_PLACE = Stage("place", "Placing the new nodes", _place_nodes)
_WRITE = Stage("write", "Writing the memberships", write_parts_folder)


def _add_null_label(rows: pa.Table) -> pa.Table:
    return rows.append_column("label", pa.nulls(len(rows), pa.string()))


def _count_rows(rows: pa.Table) -> np.ndarray:
    return np.array([len(rows), rows["community"].null_count])


def _new_rows(
    rows: Any, confidence: np.ndarray, keys: pa.Table, known: pa.Table, fit: Fitted, **form: Any
) -> pa.Table:
    table = membership_table(keys, fit.memberships(rows), **form)
    return with_confidence(table, confidence).filter(known["row"].is_null())


def _no_known_id_error(graph: LoadedGraph, result: Contents) -> InputError:
    runner, columns = graph.matrix.runner, graph.input["columns"]
    mine = runner.gather(runner.call(_first_ids, graph.nodes.ids[0]))
    theirs = result.communities["corner"].drop_null()[:3].to_pylist()
    cause = "Add the edges that tie these nodes to known ones, or check that it is the right result"
    if result.sides == "bipartite" and not result.has_kinds and _is_swapped(graph, result):
        cause = "The sources here are its targets. Swap --source and --target"
    elif mine and theirs and (difference := spelling_difference(mine[0], theirs[0])):
        cause = difference
    elif any(columns[end] != result.run["input"]["columns"][end] for end in ("source", "target")):
        cause = f"Check that {columns['source']!r} and {columns['target']!r} are the id columns"
    mine, theirs = (", ".join(repr(name_of(node)) for node in own) for own in (mine, theirs))
    return InputError(
        f"None of the {graph.matrix.nodes:,} nodes of {', '.join(graph.input['paths'])} is in the "
        f"result. They have ids such as {mine}, and the result such as {theirs}. {cause}."
    )


def _first_ids(ids: pa.Array) -> list[Any]:
    return ids[:3].to_pylist()


def _is_swapped(graph: LoadedGraph, result: Contents) -> bool:
    runner, nodes = graph.matrix.runner, graph.nodes
    swapped = replace(nodes, sides=runner.map(_other_side, nodes.sides or []))
    return bool(count_located(runner, locate_rows(replace(graph, nodes=swapped), result)))


def _other_side(sides: np.ndarray) -> np.ndarray:
    return 1 - sides
