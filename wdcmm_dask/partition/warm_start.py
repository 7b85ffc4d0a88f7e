"""Last night's communities, changed only where tonight's edges plainly ask for it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wdcmm_dask.engine.runner import Ref
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.labels import compact, internal_weights
from wdcmm_dask.partition import optimiser
from wdcmm_dask.partition.bisection import bisected
from wdcmm_dask.partition.contraction import contract
from wdcmm_dask.partition.moves import move_together
from wdcmm_dask.partition.objective import Objective
from wdcmm_dask.partition.optimiser import next_seed, partition

#: A node has left its community if it keeps under this part of what the members usually do.
_LEFT = 0.25
#: A node moves only for this part of its weight. Two halves part only if they would with this
#: factor on the weight between them, and two communities merge likewise.
_INERTIA, _TO_PART, _TO_MERGE = 0.3, 2.0, 0.7


def revised_many(matrix: Matrix, previous: Ref, objective: Objective, seed: int) -> Ref:
    """Compact labels from `previous`, in which −1 is a node that had no community."""
    return _where_quickest(_revised_many, matrix, previous, objective, seed)


def revised_few(matrix: Matrix, previous: Ref, objective: Objective, seed: int) -> Ref:
    """The same without the merges. All loose nodes begin as one community, which may last."""
    return _where_quickest(_revised_few, matrix, previous, objective, seed)


def _where_quickest(routine: Callable[..., Ref], matrix: Matrix, *args: Any) -> Ref:
    is_small = matrix.nonzeros <= optimiser.ONE_TASK_NONZEROS
    return matrix.in_one_task(routine, *args) if is_small else routine(matrix, *args)


def _revised_many(matrix: Matrix, previous: Ref, objective: Objective, seed: int) -> Ref:
    runner = matrix.runner
    labels = runner.call(_alone_where, previous, _loose_nodes(matrix, previous))
    halves, level, parts = _moved_and_split(matrix, labels, objective, seed)
    level = _tied(contract(level, parts), _TO_MERGE)
    merged = partition(level, objective, next_seed(seed, 1), passes=1)
    return runner.call(np.take, runner.call(np.take, merged, parts), halves)


def _revised_few(matrix: Matrix, previous: Ref, objective: Objective, seed: int) -> Ref:
    labels = matrix.runner.call(_together_where, previous, _loose_nodes(matrix, previous))
    halves, _, parts = _moved_and_split(matrix, labels, objective, seed)
    return matrix.runner.call(np.take, parts, halves)


def _moved_and_split(
    matrix: Matrix, labels: Ref, objective: Objective, seed: int
) -> tuple[Ref, Matrix, Ref]:
    """Each node's half of a community, the graph of those halves, and each half's community."""
    runner = matrix.runner
    labels = move_together(
        matrix, replace(objective, inertia=_INERTIA), labels, optimiser.ROUNDS_DOWN, seed
    )
    halves = runner.call(_compact_halves, bisected(matrix, labels, seed))
    (halves,), (wholes,) = runner.unzip([halves], 2)
    level = contract(matrix, halves)
    return halves, level, move_together(_tied(level, _TO_PART), objective, wholes, 2, seed, wholes)


def _loose_nodes(matrix: Matrix, previous: Ref) -> Ref:
    """Whether each node is new, or has left its community."""
    inside = matrix.runner.map(_inside, matrix.blocks, matrix.neighbour_values(previous))
    return matrix.runner.call(_loose, previous, inside, matrix.degrees)


def _inside(block: Block, previous: np.ndarray) -> np.ndarray:
    net, negative, _ = internal_weights(*block.arrays, block.start, previous)
    return net + negative


def _loose(
    previous: np.ndarray, parts: Sequence[np.ndarray], degrees: Sequence[np.ndarray]
) -> np.ndarray:
    inside, positive = np.concatenate(parts), np.concatenate([own[0] for own in degrees])
    usual = inside[previous >= 0].sum() / max(positive[previous >= 0].sum(), 1e-300)
    return (previous < 0) | (inside < _LEFT * usual * positive)


def _alone_where(previous: np.ndarray, loose: np.ndarray) -> np.ndarray:
    return np.where(loose, previous.max() + loose.cumsum(), previous).astype(np.int32)


def _together_where(previous: np.ndarray, loose: np.ndarray) -> np.ndarray:
    return np.where(loose, previous.max() + 1, previous).astype(np.int32)


def _compact_halves(halves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    halves, olds = compact(halves, int(halves.max()) + 1)
    return halves, olds // 2


def _tied(level: Matrix, factor: float) -> Matrix:
    """The same degrees and loops, with a factor on the weights between nodes."""
    return replace(level, blocks=level.runner.map(_scaled, level.blocks, factor=factor))


def _scaled(block: Block, factor: float) -> Block:
    factors = np.where(block.indices == block.sources, np.float32(1), np.float32(factor))
    return replace(block, values=block.weights * factors, codes=None)
