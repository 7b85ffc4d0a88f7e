"""How many communities relate: their links, their broad groups, and the most cohesive."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.edges.arrow import as_arrow
from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.membership.solution import Fitted
from wdcmm_dask.partition.agglomeration import Dendrogram, agglomerate
from wdcmm_dask.partition.contraction import contract
from wdcmm_dask.partition.objective import Objective
from wdcmm_dask.partition.optimiser import partition
from wdcmm_dask.spec.results import TABLES

MOST_GROUPS, _MOST_COHESIVE = 36, 20


@dataclass(frozen=True, eq=False)
class Relations:
    #: The table of links, in parts on the workers.
    links: Parts
    #: Each community's group.
    groups: np.ndarray
    #: The fields of run.json from which the report draws them.
    run: dict[str, Any]


def relations(
    matrix: Matrix, rows: Parts, fit: Fitted, members: np.ndarray, seed: int
) -> Relations:
    runner = matrix.runner
    level = contract(matrix, runner.map(_labels, rows, fit=fit), fit.k)
    links = runner.map(_links, level.blocks, unit=matrix.unit)
    cohesive = runner.call(_most_cohesive, runner.map(_inside, level.blocks), level.degrees)

    broad = partition(level, Objective(1.0), seed, passes=1)
    level, broad = contract(level, broad), runner.call(np.concatenate, broad)
    groups = runner.call(_groups, agglomerate(level, 8 * MOST_GROUPS), broad, members)
    between = runner.call(_between, level.blocks, broad, groups, matrix.unit)
    groups, between, cohesive = runner.gather([groups, between, cohesive])
    return Relations(links, groups, {"group_links": between, "cohesive": cohesive})


def _labels(rows: Any, fit: Fitted) -> np.ndarray:
    # An unassigned node has no edge, so it adds nothing wherever it is put.
    return np.maximum(fit.memberships(rows).labels, 0)


def _links(block: Block, unit: float) -> pa.Table:
    sources = block.sources
    later = np.flatnonzero(block.indices > sources)
    later = later[np.argsort(sources[later].astype(np.int64) << 32 | block.indices[later])]
    sources, targets, weights = sources[later], block.indices[later], block.weights_of(later)
    columns: tuple[np.ndarray, ...] = (
        sources.view(np.int32),
        targets.view(np.int32),
        weights.astype(np.float64) * unit,
    )
    return pa.Table.from_arrays(list(map(as_arrow, columns)), list(TABLES["links"]))


def _inside(block: Block) -> np.ndarray:
    loops = block.indices == block.sources
    return np.bincount(block.indices[loops] - block.start, block.weights[loops], block.rows)


def _most_cohesive(parts: Sequence[np.ndarray], degrees: Sequence[np.ndarray]) -> list[list[Any]]:
    inside, volumes = np.concatenate(parts), np.hstack(degrees)[0]
    # Any two nodes on their own are wholly cohesive, so a small community must earn its place.
    merit = inside / (volumes + (np.median(volumes) or 1))
    best = np.argsort(-merit, kind="stable")[: min(_MOST_COHESIVE, np.count_nonzero(inside > 0))]
    return [[c, round(min(float(inside[c] / volumes[c]), 1), 4)] for c in best.tolist()]


def _groups(merges: Dendrogram, broad: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Numbered with the most members first."""
    groups = merges.down_to(MOST_GROUPS)[broad]
    order = np.argsort(-np.bincount(groups, members), kind="stable")
    return np.argsort(order).astype(np.int32)[groups]


def _between(blocks: Sequence[Block], broad: np.ndarray, groups: np.ndarray, unit: float) -> list:
    block, count = Block.joined(blocks), int(groups.max()) + 1
    group_of = np.empty(block.rows, np.int64)
    group_of[broad] = groups
    cells = group_of[block.sources] * count + group_of[block.indices]
    weights = np.bincount(cells, block.weights, count * count).reshape(count, count) * unit
    np.fill_diagonal(weights, weights.diagonal() / 2)
    return [[float(f"{weight:.6g}") for weight in row] for row in weights]
