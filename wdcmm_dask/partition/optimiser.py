"""A partition, level by level: move the nodes, contract the communities, and repeat."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.components import alone
from wdcmm_dask.graph.labels import count_labels, looked_up
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.partition.contraction import contract
from wdcmm_dask.partition.moves import move_one_by_one
from wdcmm_dask.partition.objective import Objective
from wdcmm_dask.partition.parallel_moves import move_together

#: A level of up to this many nonzeros is finished inside one task.
ONE_TASK_NONZEROS = 3_000_000
#: Up to this many times that, a level is modest: its rounds on the workers would be mostly waiting.
_MODEST = 2.5
#: A large level is not contracted if its moves leave this part of its nodes.
_HARDLY_SMALLER = 0.99
#: The most rounds of moves before a level is contracted, and after its communities come back.
_ROUNDS_UP, ROUNDS_DOWN, _ROUNDS_INSIDE = 8, 6, 2


def partition(
    level: Matrix, objective: Objective, seed: int, start: Parts | None = None, passes: int = 2
) -> Parts:
    """Compact labels. Without a `start`, which must be compact too, each node begins alone."""
    if level.nonzeros <= ONE_TASK_NONZEROS:
        return labels_in_one_task(level, _passes, start, objective, seed, passes)
    return _up_and_down(level.placed(), start, objective, seed, passes)


def partitions(level: Matrix, objectives: Sequence[Objective], seed: int) -> list[Parts]:
    """One for each. Of a modest level they are made side by side, each in one task."""
    if ONE_TASK_NONZEROS < level.nonzeros <= _MODEST * ONE_TASK_NONZEROS:
        calls = [(_up_and_down, None, each, seed, 1, _one_by_one) for each in objectives]
        return list(map(level.split, level.in_tasks(_on_one_block, calls)))
    level = level if level.nonzeros <= ONE_TASK_NONZEROS else level.placed()
    return [partition(level, each, seed) for each in objectives]


def louvain(whole: Matrix, objective: Objective, seed: int, start: Parts | None = None) -> Parts:
    """For one block: moves and contractions alone, at half the cost of `partition`."""
    (labels,) = start or alone(whole)
    labels = move_one_by_one(whole, objective, labels, _ROUNDS_UP, seed)
    if _count(labels) == whole.nodes:
        return [labels]
    return [louvain(contract(whole, [labels]), objective, next_seed(seed, 0))[0][labels]]


def labels_in_one_task(
    level: Matrix, routine: Callable[..., Parts], labels: Parts | None, *args: Any
) -> Parts:
    """`routine(level, labels, *args)`, on one worker."""
    return level.split(level.in_one_task(_on_one_block, routine, labels, *args))


def _on_one_block(
    whole: Matrix, routine: Callable[..., Parts], labels: Parts | None, *args: Any
) -> np.ndarray:
    return routine(whole, labels and [np.concatenate(labels)], *args)[0]


def _up_and_down(
    level: Matrix,
    start: Parts | None,
    objective: Objective,
    seed: int,
    passes: int,
    move: Callable[..., tuple[Parts, int]] = move_together,
) -> Parts:
    runner, start = level.runner, start or alone(level)
    labels, count = move(level, objective, start, level.nodes, _ROUNDS_UP, next_seed(seed, 0))
    if count > _HARDLY_SMALLER * level.nodes:
        return labels
    runner.snapshot()
    coarse = contract(level, labels, count)
    merged, starts = partition(coarse, objective, next_seed(seed, 1), passes=passes), coarse.starts
    del coarse
    if (bound := count_labels(runner, merged)) == count:
        return labels
    labels = looked_up(runner, merged, starts, labels)
    return move(level, objective, labels, bound, ROUNDS_DOWN, next_seed(seed, 2))[0]


def _one_by_one(
    level: Matrix, objective: Objective, labels: Parts, _: int, rounds: int, seed: int
) -> tuple[Parts, int]:
    moved = move_one_by_one(level, objective, labels[0], rounds, seed)
    return [moved], _count(moved)


def _passes(
    whole: Matrix, start: Parts | None, objective: Objective, seed: int, passes: int
) -> Parts:
    (labels,) = start or alone(whole)
    for number in range(passes):
        labels = _improved(whole, objective, labels, next_seed(seed, number))
    return [labels]


def _improved(level: Matrix, objective: Objective, labels: np.ndarray, seed: int) -> np.ndarray:
    """One pass of smart local moving (Waltman and van Eck, 2013).

    Each community is first subdivided, and its pieces become the next level's nodes. So a whole
    piece can change sides, which no single node could start.
    """
    labels = move_one_by_one(level, objective, labels, _ROUNDS_UP, next_seed(seed, 0))
    if _count(labels) == level.nodes:
        return labels
    (apart,) = alone(level)
    pieces = move_one_by_one(level, objective, apart, _ROUNDS_INSIDE, next_seed(seed, 1), labels)
    if _count(pieces) == level.nodes:
        pieces = labels
    of_pieces = np.empty(_count(pieces), np.int32)
    of_pieces[pieces] = labels
    labels = _improved(contract(level, [pieces]), objective, of_pieces, next_seed(seed, 2))[pieces]
    return move_one_by_one(level, objective, labels, ROUNDS_DOWN, next_seed(seed, 3))


def _count(labels: np.ndarray) -> int:
    return int(labels.max()) + 1


def next_seed(seed: int, step: int) -> int:
    """A seed for one step, which its rounds count on from."""
    return int(np.random.SeedSequence([seed, step]).generate_state(1)[0]) << 8
