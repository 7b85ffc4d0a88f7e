"""`explain`: add up one node's edges by the community of their other ends."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.arrow import as_numpy
from wdcmm_dask.edges.incident_edges import select_rows
from wdcmm_dask.edges.plan import ReadPlan
from wdcmm_dask.engine.runner import Runner
from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.build import load_graph
from wdcmm_dask.graph.graph import Graph, LoadedGraph
from wdcmm_dask.membership.model import Model
from wdcmm_dask.queries.outdated import check_current
from wdcmm_dask.queries.request import Request, keys_as_in_the_run
from wdcmm_dask.report.findings import name_of
from wdcmm_dask.results.folder import Contents
from wdcmm_dask.results.join import graph_difference, locate_rows, search_rows
from wdcmm_dask.results.parts import read_part, with_columns
from wdcmm_dask.spec.results import SIDES, TABLES

_NEIGHBOURS = 5
#: Edges of up to this size in memory, or some ten million rows, are compared with the run's.
_COMPARED_BYTES = 1 << 28
_MISFIT = "The ties are those given here, while the communities and shares are the run's."


@dataclass(frozen=True, eq=False)
class Explanation:
    #: The node's rows of the memberships: one, or one for each side that it is on.
    memberships: list[dict[str, Any]]
    #: The columns of `TABLES["explanation"]`; for each side, the most positive weight first.
    rows: pa.Table
    #: Where the edges came from.
    paths: list[str]
    filters: Sequence[str]
    #: The result's own warnings, and one more if these are not the run's edges.
    warnings: list[str]


def explain(result: Contents, node: Any, request: Request) -> Explanation:
    check_current(result, "its fitted model")
    id_type = result.communities["corner"].type
    with request.runner() as runner:
        own = _find_memberships(result, node, runner)
        node, plan = _as_spelled(own[0]["node"]), None
        if isinstance(request.edges, Graph):
            graph: LoadedGraph | None = request.edges._open(runner)
            held = request.edges._held()
            paths, filters = held.input["paths"], held.options.filter
        else:
            paths, filters = (plan := request.plan(runner)).names, request.reading.filter
            with request.stages.progress.stage("load", "Reading the node's edges"):
                wanted = pa.table([pa.array([own[0]["node"]], id_type)], ["node"])
                star = select_rows(plan, wanted, request.reading, runner)
                graph = load_graph(star, request.reading, runner) if star else None
        rows = _explanation_rows(graph, result, node, own) if graph else []
        warnings = _warn_of_other_edges(plan, request, result, runner) if graph else []
    if not rows and own[0]["community"] is not None:
        raise InputError(
            f"{', '.join(paths)} has no edge of the node {name_of(node)!r}. Give the edges that "
            "the result was made from, and check any --filter."
        )
    types = {"list<id>": pa.list_(id_type), "list<string>": pa.list_(pa.string())}
    has = {"side": result.sides, "kind": result.has_kinds, "neighbour_labels": result.has_labels}
    columns = {name: of for name, (of, _) in TABLES["explanation"].items() if has.get(name, True)}
    schema = pa.schema((name, types.get(kind, kind)) for name, kind in columns.items())
    warnings = [*result.run["warnings"], *warnings]
    return Explanation(own, pa.Table.from_pylist(rows, schema), paths, filters, warnings)


def _warn_of_other_edges(
    plan: ReadPlan | None, request: Request, result: Contents, runner: Runner
) -> list[str]:
    """Return a warning unless these are the run's edges. Its own files are not read again."""
    if plan and plan.fingerprint and plan.fingerprint == result.run["input"].get("fingerprint"):
        return []
    if plan and plan.footprint.movable > _COMPARED_BYTES:
        return [
            "These edges may not be the run's: they are not known as the files that it read, and "
            f"are too many to compare. {_MISFIT}"
        ]
    try:
        difference = graph_difference(request.load(runner), result)
    except InputError:
        difference = "it cannot be read as a whole, as the run's was"
    return [f"These edges are not the run's graph: {difference}. {_MISFIT}"] if difference else []


def shares_in_row(membership: dict[str, Any]) -> dict[int, float]:
    if membership["community"] is None:
        return {}
    if membership["shares"] is not None:
        return dict(enumerate(membership["shares"]))
    return dict(zip(membership["communities"], membership["community_shares"], strict=True))


def _find_memberships(result: Contents, given: Any, runner: Runner) -> list[dict[str, Any]]:
    is_binary = "binary" in str(result.communities["corner"].type)
    node, rows = _as_spelled(given.item() if hasattr(given, "item") else given), []
    if isinstance(node, str) and is_binary:
        with suppress(ValueError):
            node = bytes.fromhex(node)
    if isinstance(node, bytes) == is_binary:
        found = runner.gather(result.memberships.map_on(runner, _read_rows_of, node=node))
        alike = [row for each in found for row in each.to_pylist()]
        rows = [row for row in alike if row["node"] == node] or alike
    if not rows:
        examples = result.communities["corner"].drop_null()[:3].to_pylist()
        raise InputError(
            f"The result has no node {name_of(given, 200)!r}. Its ids are such as "
            f"{', '.join(repr(name_of(each)) for each in examples)}. Give an id, and not a "
            "label. `wdcmm assign` places a new node; it can be explained once a run has had it."
        )
    return rows


def _as_spelled(node: Any) -> str | bytes:
    """Return a binary id as it is, and any other as text, with 7.0 as 7."""
    node = int(node) if isinstance(node, float | Decimal) and node % 1 == 0 else node
    return node if isinstance(node, bytes) else str(node).encode(errors="replace").decode()


def _read_rows_of(part: Any, node: str | bytes) -> pa.Table:
    return search_rows(read_part(part), pa.array([node]), "--node")


def _explanation_rows(
    graph: LoadedGraph, result: Contents, node: str | bytes, own: list[dict[str, Any]]
) -> list[dict[str, Any]]:
    matrix, runner = graph.matrix.unplaced(), graph.matrix.runner
    keys, model = keys_as_in_the_run(graph, result), Model.stored(result.run, result.communities)
    assert model is not None
    known = locate_rows(graph, result, ["label"] if result.has_labels else [])
    rows = []
    for role in chain(
        *runner.collect(_find_roles, matrix.blocks, graph.nodes.ids, keys, node=node)
    ):
        membership = next((row for row in own if is_same_role(row, role)), None)
        shares = shares_in_row(membership) if membership else {}
        # Chance would tie the node to the other side's volumes.
        volumes = model.volumes[-1 if role.get("side") == SIDES[0] else 0, 0]
        ties = runner.map(_block_ties, matrix.blocks, keys, known, number=role["number"])
        sums = runner.gather(runner.call(_sum_ties, ties, matrix.unit))
        for_each_volume = sum(row["positive_weight"] for row in sums) / max(volumes.sum(), 1e-300)
        for row in sums:
            volume = 0 if row["community"] is None else volumes[row["community"]]
            row["expected_weight"] = _rounded(for_each_volume * volume)
            row["share"] = float(f"{shares.get(row['community'], 0):.6g}")
            rows.append(role | row)
    return rows


def is_same_role(one: dict[str, Any], other: dict[str, Any]) -> bool:
    """Return whether two rows of one id have the same side and kind."""
    return all(one[key] == other[key] for key in ("side", "kind") if key in one and key in other)


def _find_roles(
    block: Block, ids: pa.Array, keys: pa.Table, node: str | bytes
) -> list[dict[str, Any]]:
    """Return the keys and the `number` of each of a block's rows that has this id."""
    texts = ids if isinstance(node, bytes) else ids.cast(pa.large_string())
    rows = pc.indices_nonzero(pc.equal(texts, pa.scalar(node, texts.type)))
    return with_columns(keys.take(rows), number=pc.add(rows, block.start)).to_pylist()


def _block_ties(block: Block, keys: pa.Table, known: pa.Table, number: int) -> pa.Table:
    """Return a node's neighbours in a block. By symmetry, each one's own row has the edge."""
    entries = np.flatnonzero(block.indices == number)
    rows = np.searchsorted(block.indptr, entries, "right") - 1
    weights = pa.array(block.weights_of(entries))
    return with_columns(known.take(rows), node=keys["node"].take(rows), weight=weights)


def _sum_ties(parts: Sequence[pa.Table], unit: float) -> list[dict[str, Any]]:
    """Return a row for each community of the neighbours, the most positive weight first."""
    ties, rows = pa.concat_tables(parts, promote_options="permissive"), []
    labels, weights = as_numpy(ties["community"]), as_numpy(ties["weight"]).astype(float) * unit
    order = np.lexsort((-np.abs(weights), labels))
    for own in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else ():
        heaviest = ties.take(own[:_NEIGHBOURS]).to_pydict()
        row = {
            "community": heaviest["community"][0],
            "positive_weight": _rounded(np.maximum(weights[own], 0).sum()),
            "negative_weight": _rounded(np.maximum(-weights[own], 0).sum()),
            "neighbours": heaviest["node"],
            "neighbour_labels": heaviest.get("label"),
            "ties": len(own),
        }
        rows.append(row)
    return sorted(rows, key=lambda row: (-row["positive_weight"], -row["negative_weight"]))


def _rounded(weight: float) -> float:
    """Return a weight to the seven digits that single precision held."""
    return float(f"{weight:.7g}")
