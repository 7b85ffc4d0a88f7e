"""`expand`: rank the nodes that belong with some seeds.

A node's score is its personalised PageRank from the seeds, over the root of its degree, times the
shares that it has in common with them. With many communities the walk stays in those of the seeds,
so only the edges of their members are loaded.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.arrow import as_arrow, as_numpy
from wdcmm_dask.attributes.seeds import SeedTable, locate_seeds, no_seed_error, read_seeds
from wdcmm_dask.edges.ids import comparable, working_type
from wdcmm_dask.edges.incident_edges import select_rows
from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.footprint import Footprint
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.build import load_graph
from wdcmm_dask.graph.graph import Graph, LoadedGraph
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.graph.numbering import converted
from wdcmm_dask.graph.random_walk import count_visits
from wdcmm_dask.graph.seeds import Seeds
from wdcmm_dask.kernels.simd import LANES
from wdcmm_dask.progress.stage import Stage
from wdcmm_dask.queries.nearest_seeds import find_nearest_seeds
from wdcmm_dask.queries.request import (
    Request,
    check_weights,
    keys_as_in_the_run,
    weighted_as_in_the_run,
)
from wdcmm_dask.results.folder import Contents
from wdcmm_dask.results.join import key_names, locate_rows, search_rows, share_names, shares_by_row
from wdcmm_dask.results.parts import list_values, with_columns
from wdcmm_dask.results.within import select_members
from wdcmm_dask.spec.options import whole_number
from wdcmm_dask.spec.results import TABLES, has_sparse_model

_MOST_LISTED = 100_000
#: A node with no share in common with the seeds is scored as if it had this much.
_LEAST_COMMON = np.float32(0.01)


@dataclass(frozen=True, eq=False)
class Expansion:
    #: The ranked nodes, with the columns of `TABLES["expansion"]`.
    rows: pa.Table
    summary: str
    warnings: list[str]


def expand(result: Contents, given: Any, top: Any, request: Request) -> Expansion:
    """Return, for each label of the `given` seeds, the `top` nodes by their score."""
    top, table = whole_number("top", top, 1, _MOST_LISTED), read_seeds(given, request.reading)
    with request.runner() as runner:
        more = [*share_names(result), *(["label"] if result.has_labels else [])]
        columns = [*key_names(result), "community", *more]
        result = replace(result, memberships=result.memberships.held_on(runner, columns))
        graph = request.stages.run(_LOAD, result, table, request, runner)
        check_weights(result, graph)
        seeds = locate_seeds(table, graph, result.communities["corner"].drop_null())
        rows = request.stages.run(_RANK, result, graph, seeds, top, more)
    summary = (
        f"Ranked {len(rows):,} nodes, from {seeds.record['nodes']:,} seeds with "
        f"{len(seeds.labels):,} {'label' if len(seeds.labels) == 1 else 'labels'}"
    )
    return Expansion(rows, summary, [*result.run["warnings"], *seeds.warnings])


def _load(result: Contents, seeds: SeedTable, request: Request, runner: Runner) -> LoadedGraph:
    """Load the edges that a walk from the seeds can take."""
    if isinstance(request.edges, Graph) or not has_sparse_model(result.run):
        return request.load(runner)
    corners = result.communities["corner"].drop_null()
    like = comparable(corners, "the result", "node")[1]
    if not len(ids := seeds.ids_like(like).drop_null()):
        raise no_seed_error(seeds, corners)
    ids, column = comparable(ids, "the --seeds table", "node")
    kind = working_type([like, column])
    near = result.memberships.map_on(runner, _communities_of, ids=ids.combine_chunks())
    communities = np.unique(np.concatenate(runner.gather(near)))
    members = select_members(result, communities, ["node"], runner)
    wanted = runner.call(_with_seeds, members, converted(ids, kind))
    if not (plan := select_rows(request.plan(runner), wanted, request.reading, runner)):
        raise no_seed_error(seeds, corners)
    with request.noting_inherited():
        return load_graph(plan, request.reading, runner).placed()


def _communities_of(table: pa.Table, ids: pa.Array) -> np.ndarray:
    return list_values(search_rows(table, ids, "the --seeds table"), "communities")


def _with_seeds(members: pa.Table, seeds: pa.ChunkedArray) -> pa.Table:
    """Return the ids of the members and of the seeds, which may be new or unassigned."""
    ids = converted(members["node"], seeds.type).chunks + seeds.chunks
    return pa.Table.from_arrays([pa.chunked_array(ids)], ["node"])


def _rank(
    result: Contents, graph: LoadedGraph, seeds: Seeds, top: int, more: list[str]
) -> pa.Table:
    """Return the table of ranked nodes. `more` are the columns to read beside `community`."""
    runner, known = graph.matrix.runner, locate_rows(graph, result, more)
    matrix = weighted_as_in_the_run(graph, result.run, known)
    Footprint.solving(matrix.size, LANES).admit(runner)
    shares, lists = runner.map(_share_matrix, known, k=result.run["k"]), []
    for first in range(0, len(seeds.labels), LANES):
        runner.meter.announce(f"label {first + 1:,} of {len(seeds.labels):,}")
        best = _score(matrix, shares, seeds, first, top, has_sparse_model(result.run))
        best[0] += first
        lists.append(_keep_best(best, top))
    groups, numbers, scores, is_inside = np.hstack(lists)
    groups, numbers = groups.astype(np.int32), numbers.astype(np.int64)
    offsets, nearest = find_nearest_seeds(matrix, seeds, groups, numbers, is_inside > 0)
    distinct, places = np.unique(np.concatenate([numbers, nearest]), return_inverse=True)
    parts = matrix.blocks, keys_as_in_the_run(graph, result), known
    nodes = pa.concat_tables(runner.collect(_node_rows, *parts, numbers=distinct))
    nodes = nodes.take(as_arrow(places))
    ranks = np.arange(len(groups)) - np.searchsorted(groups, groups) + 1
    table = with_columns(
        nodes[: len(numbers)],
        label=seeds.labels.take(as_arrow(groups)),
        rank=as_arrow(ranks.astype(np.int32)),
        score=as_arrow(scores.astype(np.float32)),
        nearest_seeds=_as_lists(offsets, nodes["node"].combine_chunks()[len(numbers) :]),
    )
    return table.select([name for name in TABLES["expansion"] if name in table.column_names])


def _node_rows(block: Block, keys: pa.Table, known: pa.Table, numbers: np.ndarray) -> pa.Table:
    labels = {"node_label": known["label"]} if "label" in known.column_names else {}
    table = with_columns(keys, community=known["community"], **labels)
    return table.take(as_arrow(block.own(numbers)))


def _as_lists(offsets: np.ndarray, ids: pa.Array) -> pa.Array:
    """Return lists of ids in which none is repeated, as a directed node's two roles would be."""
    rows = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    keys = rows * len(ids) + as_numpy(ids.dictionary_encode().indices)
    kept = np.sort(np.unique(keys, return_index=True)[1])
    offsets = np.searchsorted(kept, offsets).astype(np.int32)
    return pa.ListArray.from_arrays(as_arrow(offsets), ids.take(as_arrow(kept)))


_LOAD = Stage("load", "Reading the edges around the seeds", _load)
_RANK = Stage("rank", "Ranking the nodes", _rank)


def _share_matrix(known: pa.Table, k: int) -> Any:
    return shares_by_row(known, k).as_csr(k)


def _score(
    matrix: Matrix, shares: Parts, seeds: Seeds, first: int, top: int, is_local: bool
) -> np.ndarray:
    """Return each block's best entries for 16 labels, from the `first` on."""
    runner = matrix.runner
    weights = 1 / np.bincount(seeds.groups)[seeds.groups]
    starts = seeds.as_columns(matrix, seeds.groups - first, weights)
    sums = runner.reduce(_add_pairs, runner.map(_seed_means, starts, shares, matrix.degrees))
    overlaps = runner.map(_shares_in_common, shares, starts, sums=sums, is_local=is_local)
    common, region = runner.unzip(overlaps, 2)
    visits = count_visits(matrix, starts, region)
    parts = visits, common, region, starts, matrix.degrees, matrix.blocks
    return np.hstack(runner.collect(_best_scores, *parts, sums=sums, top=top))


def _seed_means(starts: np.ndarray, shares: Any, degrees: np.ndarray) -> tuple[Any, np.ndarray]:
    """Return one block's part of each label's mean shares, and of its mean degree."""
    from scipy.sparse import csr_array

    rows = np.flatnonzero(starts.any(axis=1))
    weights = starts[rows].astype(float)
    return csr_array(shares[rows].T @ csr_array(weights)), degrees[:, rows].sum(axis=0) @ weights


def _add_pairs(one: tuple[Any, Any], other: tuple[Any, Any]) -> tuple[Any, Any]:
    return one[0] + other[0], one[1] + other[1]


def _shares_in_common(
    shares: Any, starts: np.ndarray, sums: tuple[Any, Any], is_local: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the shares that each node has in common with the seeds, and where a walk may go on."""
    common = (shares @ sums[0].astype(np.float32)).toarray()
    return common, (common > 0) | (starts > 0) if is_local else np.ones(common.shape, bool)


def _best_scores(
    visits: np.ndarray,
    common: np.ndarray,
    region: np.ndarray,
    starts: np.ndarray,
    degrees: np.ndarray,
    block: Block,
    sums: tuple[Any, np.ndarray],
    top: int,
) -> np.ndarray:
    """Return a block's best entries, as rows: column, node, score, and whether in the region."""
    found, strengths = [], degrees.sum(axis=0)
    for column, is_reached in enumerate(((visits > 0) & (starts == 0)).T):
        rows = np.flatnonzero(is_reached)
        # Not all edges of a node outside the region are loaded, so it gets the seeds' mean degree.
        is_inside, usual = region[rows, column], np.float32(sums[1][column])
        factors = np.where(is_inside, np.sqrt(usual / strengths[rows]), 1)
        scores = visits[rows, column] * (common[rows, column] + _LEAST_COMMON) * factors
        scores = scores.astype(np.float32)
        is_kept = scores >= (np.partition(scores, -top)[-top] if len(rows) > top else 0)
        entries = np.full(len(rows), column), rows + block.start, scores, is_inside
        found.append(np.array([each[is_kept] for each in entries]))
    return _keep_best(np.hstack(found), top)


def _keep_best(entries: np.ndarray, top: int) -> np.ndarray:
    """Return the `top` of each group, in order, from rows of groups, nodes and scores."""
    entries = entries[:, np.lexsort((entries[1], -entries[2], entries[0]))]
    return entries[:, np.arange(entries.shape[1]) - np.searchsorted(entries[0], entries[0]) < top]
