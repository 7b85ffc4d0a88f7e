"""`assign`: the memberships of nodes that a result does not have."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.edges.arrow import as_flags, as_numpy
from wdcmm_dask.edges.plan import check_outside
from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.engine.stage import Stage
from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.build import load_graph
from wdcmm_dask.graph.graph import Graph, LoadedGraph
from wdcmm_dask.graph.numbering import converted
from wdcmm_dask.graph.transform import Transform
from wdcmm_dask.membership.confidence import Odds
from wdcmm_dask.membership.model import Model
from wdcmm_dask.membership.solution import Fitted
from wdcmm_dask.methods.placing import place
from wdcmm_dask.queries.output import check_folder, write_folder_of
from wdcmm_dask.queries.reading import Request
from wdcmm_dask.queries.upgrade import check_current
from wdcmm_dask.report.findings import name_of
from wdcmm_dask.results.folder import MEMBERSHIPS, Contents
from wdcmm_dask.results.joining import located, shares_by_row
from wdcmm_dask.results.parts import PartitionedTable
from wdcmm_dask.results.tables import listed_memberships, with_confidence
from wdcmm_dask.results.tree import ancestors_in
from wdcmm_dask.spec.options import yes_or_no
from wdcmm_dask.storage.place import Place


@dataclass(frozen=True, eq=False)
class Placer:
    """All that placing needs of a result. It can serve any number of batches."""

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
    #: The nodes of the edges that are new; those of them that stay unassigned; and all others.
    new: int
    unassigned: int
    known: int
    warnings: list[str]


@contextmanager
def assigned(placer: Placer, request: Request) -> Iterator[Assigned]:
    """The rows are on the workers while the block lasts."""
    with request.runner() as runner:
        graph = request.stages.run(_LOAD, request, runner)
        tables = request.stages.run(_JOIN, graph, placer.result)
        yield request.stages.run(_PLACE, graph, tables, placer)


def assign_to(result: Contents, request: Request, out: Any, overwrite: Any) -> Assigned:
    """Only the counts and the warnings outlast it."""
    placer = Placer.of(result)
    check_outside(out, request.edges)
    folder = check_folder(Place.at(out) / MEMBERSHIPS, yes_or_no("overwrite", overwrite))
    with assigned(placer, request) as found:
        request.stages.run(_WRITE, found.memberships, folder)
    return found


def loaded(request: Request, runner: Runner) -> LoadedGraph:
    if isinstance(request.edges, Graph):
        return request.edges._open(runner).placed()
    plan = request.plan(runner)
    with request.noting_inherited():
        graph = load_graph(plan, request.reading, runner).placed()
    runner.secure(is_input=True)
    return graph


def _joined(graph: LoadedGraph, result: Contents) -> Parts:
    runner, tables = graph.matrix.runner, located(graph, result, True, "the result")
    if not runner.sum(_found, tables):
        raise _no_known_id(graph, result)
    return tables


def _placed(graph: LoadedGraph, tables: Parts, placer: Placer) -> Assigned:
    run, runner = placer.result.run, graph.matrix.runner
    matrix, sizes = Transform.stored(run).applied(graph.matrix), np.diff(graph.matrix.starts)
    known = runner.map(shares_by_row, tables, sizes.tolist(), k=run["k"])
    placed = place(matrix, known, placer.model, placer.odds)
    kind = placer.result.communities["corner"].type
    kind = kind if kind == pa.string() else graph.nodes.kind
    parts = placed.rows, placed.confidence, graph.nodes.ids, matrix.blocks, tables
    rows = runner.map(_new_rows, *parts, fit=placed.fit, kind=kind, ancestors=placer.ancestors)
    if run.get("attributes", {}).get("label"):
        rows = runner.map(_without_label, rows)
    new, unassigned = runner.sum(_counted, rows).tolist()
    warnings = list(graph.warnings)
    if run["input"]["columns"]["weight"] and not graph.input["columns"]["weight"]:
        warnings.append("The result's edges had weights, and these have none: each counts as 1.")
    return Assigned(PartitionedTable(runner, rows), new, unassigned, matrix.nodes - new, warnings)


_LOAD = Stage("load", "Reading the edges", loaded)
_JOIN = Stage("join", "Finding their nodes in the result", _joined)
_PLACE = Stage("place", "Placing the new nodes", _placed)
_WRITE = Stage("write", "Writing the memberships", write_folder_of)


def _without_label(rows: pa.Table) -> pa.Table:
    return rows.append_column("label", pa.nulls(len(rows), pa.string()))


def _found(table: pa.Table) -> int:
    return len(table) - table["row"].null_count


def _counted(rows: pa.Table) -> np.ndarray:
    return np.array([len(rows), rows["community"].null_count])


def _new_rows(
    rows: Any,
    confidence: np.ndarray,
    ids: pa.Array,
    block: Block,
    known: pa.Table,
    fit: Fitted,
    kind: pa.DataType,
    ancestors: np.ndarray | None,
) -> pa.Table:
    is_new = np.ones(block.rows + 1, bool)
    is_new[as_numpy(known["row"])] = False
    table = listed_memberships(fit.memberships(rows), converted(ids, kind), block, ancestors)
    return with_confidence(table, confidence).filter(as_flags(is_new[:-1]))


def _no_known_id(graph: LoadedGraph, result: Contents) -> InputError:
    runner, columns = graph.matrix.runner, graph.input["columns"]
    mine = runner.gather(runner.call(_first, graph.nodes.ids[0]))
    theirs = result.communities["corner"].drop_null()[:3].to_pylist()
    cause = "Add the edges that tie these nodes to known ones, or check that it is the right result"
    if result.sides == "bipartite" and _is_swapped(graph, result):
        cause = "The sources here are its targets. Swap --source and --target"
    elif (mine and theirs) and _form(mine[0]) != _form(theirs[0]):
        cause = (
            f"These ids are {_form(mine[0])}, and those are {_form(theirs[0])}. Spell both alike"
        )
    elif any(columns[end] != result.run["input"]["columns"][end] for end in ("source", "target")):
        cause = f"Check that {columns['source']!r} and {columns['target']!r} are the id columns"
    mine, theirs = (", ".join(repr(name_of(node)) for node in own) for own in (mine, theirs))
    return InputError(
        f"None of the {graph.matrix.nodes:,} nodes of {', '.join(graph.input['paths'])} is in the "
        f"result. They have ids such as {mine}, and the result such as {theirs}. {cause}."
    )


def _first(ids: pa.Array) -> list[Any]:
    return ids[:3].to_pylist()


def _is_swapped(graph: LoadedGraph, result: Contents) -> bool:
    runner, nodes = graph.matrix.runner, graph.nodes
    swapped = replace(nodes, sides=runner.map(_other_side, nodes.sides or []))
    return bool(runner.sum(_found, located(replace(graph, nodes=swapped), result, False, "it")))


def _other_side(sides: np.ndarray) -> np.ndarray:
    return 1 - sides


def _form(node: Any) -> str:
    """How an id looks, as far as a slip in an export could change that."""
    if not isinstance(node, str):
        return "bytes" if isinstance(node, bytes) else "plain numbers"
    if node != node.strip():
        return "text with spaces around it"
    if re.fullmatch(r"0\d+", node):
        return "numbers with leading zeros"
    if re.fullmatch(r"-?\d+(\.\d+)?", node):
        return "numbers with decimals" if "." in node else "plain numbers"
    return "text in capitals" if node.isupper() else "text"
