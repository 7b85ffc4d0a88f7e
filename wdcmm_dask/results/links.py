"""The links between communities, their broad groups, and their conductance."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.arrow import as_arrow, as_numpy
from wdcmm_dask.engine.runner import Parts, Ref
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.layers import community_sums
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.partition.contraction import contract
from wdcmm_dask.partition.dendrogram import Dendrogram, agglomerate
from wdcmm_dask.partition.louvain import partition
from wdcmm_dask.partition.objective import Objective
from wdcmm_dask.spec.results import TABLES

MOST_GROUPS, _MOST_COHESIVE = 36, 20
#: The relative error of a sum of float32 weights, and the most that cancelling is taken to add.
_PRECISION, _MOST_CANCELLING_ERROR = 2.0**-22, 0.004


def link_and_group(
    level: Matrix, members: np.ndarray, seed: int, tops: Any
) -> tuple[Parts, np.ndarray, list[list[float]]]:
    """Return the links of the communities, which are the nodes of `level`; each one's group; and
    the weights between the groups. `tops` may give them broad labels, which no group divides."""
    runner, k = level.runner, len(members)
    degrees, broad = runner.call(np.hstack, level.degrees), np.arange(k)
    links = runner.map(_block_links, level.blocks, degrees=degrees, unit=level.unit)
    has_tops = tops is not None
    if has_tops or not members.all():
        # An unused number goes with some community, lest it become a group.
        tops = tops if has_tops else np.where(members > 0, broad, -1)
        broad = np.unique(np.maximum(tops, tops[tops >= 0].min()), return_inverse=True)[1]
        level = contract(level, level.send(broad.astype(np.int32)))
    if not has_tops or level.nodes > MOST_GROUPS:
        labels = partition(level, Objective(1.0), seed, passes=1)
        level, broad = contract(level, labels), np.concatenate(runner.gather(labels))[broad]
    groups = runner.call(_cut_into_groups, agglomerate(level, 8 * MOST_GROUPS), broad, members)
    between = runner.call(weights_between, level.blocks, broad, groups, level.unit)
    groups, between = runner.gather([groups, between])
    return links, groups, between


def conductances(matrix: Matrix, labels: Parts, k: int) -> Ref:
    """Return the (signs, k) conductances of the communities."""
    return matrix.runner.call(_conductance, community_sums(matrix, labels, k))


def most_cohesive(communities: pa.Table) -> list[list[Any]]:
    """Return [community, the part of its weight that is inside] for the most cohesive ones."""
    leaving, mass = (as_numpy(communities[n]) for n in ("conductance", "mass"))
    # Any two nodes on their own are wholly cohesive, so small communities are discounted.
    merit = (1 - leaving) * mass / (mass + (np.median(mass) or 1)) * (mass > 1)
    best = np.argsort(-merit, kind="stable")[: min(_MOST_COHESIVE, np.count_nonzero(merit > 0))]
    return [[c, round(1 - float(leaving[c]), 4)] for c in best.tolist()]


def _conductance(sums: np.ndarray) -> np.ndarray:
    # Single precision hides the last bits of the sums, which depend on the layout.
    kept, whole = sums.sum(axis=2)[..., 1:].astype(np.float32).astype(float)
    return np.clip((whole - kept) / np.where(whole > 0, whole, 1), 0, 1)


def rounded_links(
    sources: np.ndarray, targets: np.ndarray, weights: np.ndarray, negative_volumes: np.ndarray
) -> pa.Table:
    """Return the table of links, with rounding errors removed from whole weights, and no zeros."""
    cancelled = np.minimum(negative_volumes[sources], negative_volumes[targets])
    error = _PRECISION * abs(weights) + np.minimum(_PRECISION * cancelled, _MOST_CANCELLING_ERROR)
    weights = np.where(abs(weights - weights.round()) <= error, weights.round(), weights)
    columns = [as_arrow(column[weights != 0]) for column in (sources, targets, weights)]
    return pa.Table.from_arrays(columns, list(TABLES["links"]))


def _block_links(block: Block, degrees: np.ndarray, unit: float) -> pa.Table:
    sources = block.sources
    later = np.flatnonzero(block.indices > sources)
    later = later[np.argsort(sources[later].astype(np.int64) << 32 | block.indices[later])]
    ends = sources[later].view(np.int32), block.indices[later].view(np.int32)
    weights = block.weights_of(later).astype(np.float64) * unit
    return rounded_links(*ends, weights, degrees[1] * unit)


def _cut_into_groups(merges: Dendrogram, broad: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Return each community's group. The group with the most members is number 0."""
    groups = merges.down_to(MOST_GROUPS)[broad]
    order = np.argsort(-np.bincount(groups, members), kind="stable")
    return np.argsort(order).astype(np.int32)[groups]


def weights_between(
    blocks: Sequence[Block], broad: np.ndarray, groups: np.ndarray, unit: float
) -> list[list[float]]:
    """Return the total weight between each two groups. `broad` are the communities' rows."""
    block, count = Block.joined(blocks), int(groups.max()) + 1
    group_of = np.empty(block.rows, np.int64)
    group_of[broad] = groups
    cells = group_of[block.sources] * count + group_of[block.indices]
    weights = np.bincount(cells, block.weights, count * count).reshape(count, count) * unit
    # An edge within a group was counted from both of its ends.
    np.fill_diagonal(weights, weights.diagonal() / 2)
    return [[float(f"{weight:.6g}") for weight in row] for row in weights]
