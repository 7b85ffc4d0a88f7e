"""`explain`: add up one node's edges by the community of their other ends."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.edges.ids import as_printed
from wdcmm_dask.edges.incident_edges import select_rows
from wdcmm_dask.edges.plan import ReadPlan
from wdcmm_dask.engine.runner import Runner
from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.build import load_graph
from wdcmm_dask.graph.graph import Graph, LoadedGraph
from wdcmm_dask.graph.numbering import converted
from wdcmm_dask.membership.model import Model
from wdcmm_dask.queries.outdated import check_current
from wdcmm_dask.queries.request import Request
from wdcmm_dask.report.findings import name_of
from wdcmm_dask.results.folder import Contents
from wdcmm_dask.results.join import candidate_rows, graph_difference, labels_by_row, locate_rows
from wdcmm_dask.results.parts import read_part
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


class _Ties(NamedTuple):
    """A node's edges into one block: the sums and the heaviest neighbours for each label."""

    labels: np.ndarray
    sums: np.ndarray
    heaviest: pa.Table


def explain(result: Contents, node: Any, request: Request) -> Explanation:
    check_current(result, "its fitted model")
    id_type = result.communities["corner"].type
    with request.runner() as runner:
        own = _find_memberships(result, node, runner)
        node, plan = own[0]["node"], None
        node = int(node) if isinstance(node, float | Decimal) else node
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
    kinds = {"list<id>": pa.list_(id_type)}
    schema = pa.schema(
        (name, kinds.get(kind, kind))
        for name, (kind, _) in TABLES["explanation"].items()
        if {"side": result.sides, "kind": result.has_kinds}.get(name, True)
    )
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
    kind = result.communities["corner"].type
    node = given.item() if hasattr(given, "item") else given
    if isinstance(node, str) and "binary" in str(kind):
        with suppress(ValueError):
            node = bytes.fromhex(node)
    node = int(node) if isinstance(node, float | Decimal) and node % 1 == 0 else node
    rows = []
    if isinstance(node, bytes) == ("binary" in str(kind)):
        wanted = node if isinstance(node, bytes) else str(node)
        found = runner.gather(result.memberships.map_on(runner, _read_candidates, node=wanted))
        near = [row for each in found for row in each.to_pylist()]
        rows = [row for row in near if _id_text(row["node"]) == wanted]
        rows = rows or [row for row in near if _printed_id(row["node"]) == _printed_id(wanted)]
    if not rows:
        examples = result.communities["corner"].drop_null()[:3].to_pylist()
        raise InputError(
            f"The result has no node {name_of(given, 200)!r}. Its ids are such as "
            f"{', '.join(repr(name_of(each)) for each in examples)}. Give an id, and not a "
            "label. `wdcmm assign` places a new node; it can be explained once a run has had it."
        )
    return rows


def _read_candidates(part: Any, node: str | bytes) -> pa.Table:
    text = node if isinstance(node, bytes) else node.encode(errors="replace").decode()
    return candidate_rows(read_part(part), pa.array([text]), "--node")


def _printed_id(node: Any) -> Any:
    is_text = isinstance(node, str) and node.isprintable()
    return as_printed(pa.scalar(node)).as_py() if is_text else node


def _id_text(node: Any) -> str | bytes:
    return node if isinstance(node, str | bytes) else str(int(node))


def _explanation_rows(
    graph: LoadedGraph, result: Contents, node: Any, own: list[dict[str, Any]]
) -> list[dict[str, Any]]:
    matrix, runner, ids = graph.matrix.unplaced(), graph.matrix.runner, graph.nodes.ids
    tables = locate_rows(graph, result)
    labels = runner.map(labels_by_row, tables, np.diff(matrix.starts).tolist())
    kinds = graph.nodes.sides or [None] * len(ids)
    found = runner.collect(_find_node_numbers, ids, matrix.blocks, kinds, node=_id_text(node))
    model = Model.stored(result.run, result.communities)
    assert model is not None
    rows, kind = [], result.communities["corner"].type
    for number, at in (pair for each in found for pair in each):
        side, column = min(at, 1), graph.nodes.kinds[at] if at else result.kinds[0]
        keys = {"side": SIDES[side], "kind": column}
        ties = runner.collect(_block_ties, matrix.blocks, ids, labels, number=number)
        membership = next((row for row in own if is_same_role(row, keys)), None)
        shares = shares_in_row(membership) if membership else {}
        volumes = model.volumes[::-1][side, 0]
        for row in _sum_ties(ties, matrix.unit, volumes / max(volumes.sum(), 1e-300), kind):
            share = float(f"{shares.get(row['community'], 0):.6g}")
            rows.append(row | keys | {"share": share})
    return rows


def is_same_role(one: dict[str, Any], other: dict[str, Any]) -> bool:
    """Return whether two rows of one id have the same side and kind."""
    return all(one[key] == other[key] for key in ("side", "kind") if key in one and key in other)


def _find_node_numbers(
    ids: pa.Array, block: Block, kinds: np.ndarray | None, node: str | bytes
) -> list[tuple[int, int]]:
    texts = ids if isinstance(node, bytes) else ids.cast(pa.large_string())
    rows = pc.indices_nonzero(pc.equal(texts, pa.scalar(node, texts.type))).to_pylist()
    return [(block.start + row, 0 if kinds is None else int(kinds[row])) for row in rows]


def _block_ties(block: Block, ids: pa.Array, labels: np.ndarray, number: int) -> _Ties:
    """Return a node's edges into a block. By symmetry, each neighbour's own row has the edge."""
    entries = np.flatnonzero(block.indices == number)
    rows = np.searchsorted(block.indptr, entries, "right") - 1
    weights = block.weights_of(entries).astype(float)
    distinct, places = np.unique(labels[rows], return_inverse=True)
    layers = np.maximum(weights, 0), np.maximum(-weights, 0), None
    sums = np.column_stack([np.bincount(places, each, len(distinct)) for each in layers])
    table = pa.table({"label": labels[rows], "size": np.abs(weights), "id": ids.take(rows)})
    return _Ties(distinct, sums, _heaviest_neighbours(table))


def _heaviest_neighbours(table: pa.Table) -> pa.Table:
    table = table.sort_by([("label", "ascending"), ("size", "descending"), ("id", "ascending")])
    labels = table["label"].to_numpy()
    return table.filter(np.arange(len(labels)) - np.searchsorted(labels, labels) < _NEIGHBOURS)


def _sum_ties(
    ties: list[_Ties], unit: float, chance: np.ndarray, kind: pa.DataType
) -> list[dict[str, Any]]:
    labels, places = np.unique(np.concatenate([each.labels for each in ties]), return_inverse=True)
    np.add.at(sums := np.zeros((len(labels), 3)), places, np.vstack([each.sums for each in ties]))
    heaviest = _heaviest_neighbours(pa.concat_tables(each.heaviest for each in ties))
    ends = np.searchsorted(heaviest["label"].to_numpy(), [labels, labels + 1]).T
    ids, weights = converted(heaviest["id"], kind), sums[:, :2] * unit
    expected = weights[:, 0].sum() * np.append(chance, 0)[labels]
    rows = []
    for at, (label, (low, high)) in enumerate(zip(labels.tolist(), ends, strict=True)):
        # The weights were held in single precision.
        positive, negative, by_chance = (float(f"{x:.7g}") for x in (*weights[at], expected[at]))
        rows.append(
            {
                "community": None if label < 0 else label,
                "positive_weight": positive,
                "negative_weight": negative,
                "expected_weight": by_chance,
                "neighbours": ids[low:high].to_pylist(),
                "ties": int(sums[at, 2]),
            }
        )
    return sorted(rows, key=lambda row: (-row["positive_weight"], -row["negative_weight"]))
