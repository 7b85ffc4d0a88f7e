"""Sweep the resolution downwards, for ever coarser nested partitions of a contracted graph."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.components import alone, connected_parts
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.levels import best_lifts
from wdcmm_dask.partition.contraction import contract
from wdcmm_dask.partition.louvain import ROUNDS_DOWN, next_seed, partition
from wdcmm_dask.partition.objective import Objective
from wdcmm_dask.partition.parallel_moves import move_together

#: The resolution falls by this factor in each step, so that no level lies between two steps.
_STEP = 1.25
#: On a large graph a step costs much, so it is longer and takes only three rounds of moves.
LARGE_NONZEROS, _LARGE_STEP = 200_000, 2
#: At the first step, this part of the nodes has a neighbour worth joining.
_AT_FIRST = 0.1


@dataclass(frozen=True, eq=False)
class SweepStep:
    #: The community that holds each finer one. In a sweep, those are the previous step's.
    labels: np.ndarray
    resolution: float

    @property
    def k(self) -> int:
        return int(self.labels.max()) + 1


def sweep_resolutions(level: Matrix, seed: int) -> list[SweepStep]:
    """Return the steps of the sweep, until one more would leave a single community."""
    steps: list[SweepStep] = []
    resolution, tries = np.inf, 0
    while level.nodes > 2:
        level = level.placed()
        if not (lift := _merging_resolution(level, 0 if tries else _AT_FIRST)):
            break
        is_large, tries = level.nonzeros > LARGE_NONZEROS, tries + 1
        resolution = min(resolution, lift) / (_LARGE_STEP if is_large else _STEP)
        objective, own = Objective(resolution, 1.0), next_seed(seed, tries)
        if is_large:
            labels, count = move_together(level, objective, alone(level), level.nodes, 3, own)
        else:
            labels, count = connected_parts(level, partition(level, objective, own, passes=1))
        if count == 1:
            break
        if count < level.nodes:
            steps.append(SweepStep(_gather(level, labels), resolution))
            level = contract(level, labels, count)
    return steps


def move_from(level: Matrix, previous: np.ndarray, objective: Objective, seed: int) -> np.ndarray:
    """Return connected communities, after moves from each node's previous one, or from −1."""
    level, is_new = level.placed(), previous < 0
    start = np.where(is_new, previous.max() + is_new.cumsum(), previous).astype(np.int32)
    labels = level.send(start)
    bound = int(start.max()) + 1
    labels, _ = move_together(level, objective, labels, bound, ROUNDS_DOWN, seed)
    return _gather(level, connected_parts(level, labels)[0])


def _gather(level: Matrix, labels: Parts) -> np.ndarray:
    return np.concatenate(level.runner.gather(labels))


def _merging_resolution(level: Matrix, part: float) -> float:
    """Return the resolution below which this part of the nodes would gain by joining another."""
    runner = level.runner
    volumes = level.neighbour_values(runner.map(np.take, level.degrees, indices=0, axis=0))
    lift = runner.gather(runner.call(_quantile, runner.map(_lifts, level.blocks, volumes), part))
    return float(np.float32(lift * level.positive_weight))


def _lifts(block: Block, volumes: np.ndarray) -> np.ndarray:
    return best_lifts(block.csr, volumes)


def _quantile(parts: Sequence[np.ndarray], part: float) -> float:
    lifts = np.concatenate(parts)
    return float(np.quantile(lifts[lifts > 0], 1 - part)) if lifts.any() else 0.0
