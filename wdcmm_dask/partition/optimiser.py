"""A partition, level by level: move the nodes, contract the communities, and repeat."""

from collections.abc import Callable, Sequence

import numpy as np

from wdcmm_dask.engine.runner import Ref
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.partition.contraction import contract
from wdcmm_dask.partition.moves import move_one_by_one, move_together
from wdcmm_dask.partition.objective import Objective

#: A level of up to this many nonzeros is finished inside one task.
ONE_TASK_NONZEROS = 3_000_000
#: Up to this many times that, a level is modest: its rounds on the workers would be mostly waiting.
_MODEST = 2.5
#: A large level is not contracted if its moves leave this part of its nodes.
_HARDLY_SMALLER = 0.99
#: The most rounds of moves before a level is contracted, and after its communities come back.
_ROUNDS_UP, ROUNDS_DOWN, _ROUNDS_INSIDE = 8, 6, 2


def partition(
    level: Matrix, objective: Objective, seed: int, start: Ref = None, passes: int = 2
) -> Ref:
    """Compact labels, as a whole array on a worker. Without a `start`, each node begins alone."""
    if level.nonzeros <= ONE_TASK_NONZEROS:
        return level.in_one_task(_passes, objective, seed, start, passes)
    return _up_and_down(level, move_together, objective, seed, start, passes)


def partitions(level: Matrix, objectives: Sequence[Objective], seed: int) -> list[Ref]:
    """One for each. Of a modest level they are made side by side, each in one task."""
    if ONE_TASK_NONZEROS < level.nonzeros <= _MODEST * ONE_TASK_NONZEROS:
        return [
            level.in_one_task(_up_and_down, move_one_by_one, each, seed, None, 1)
            for each in objectives
        ]
    return [partition(level, each, seed) for each in objectives]


def _up_and_down(
    level: Matrix,
    move: Callable[..., Ref],
    objective: Objective,
    seed: int,
    start: Ref,
    passes: int,
) -> Ref:
    runner = level.runner
    start = runner.call(_alone, level.nodes) if start is None else start
    labels = move(level, objective, start, _ROUNDS_UP, next_seed(seed, 0))
    if (count := runner.gather(runner.call(count_labels, labels))) > _HARDLY_SMALLER * level.nodes:
        return labels
    merged = partition(contract(level, labels), objective, next_seed(seed, 1), passes=passes)
    if runner.gather(runner.call(count_labels, merged)) == count:
        return labels
    labels = runner.call(np.take, merged, labels)
    return move(level, objective, labels, ROUNDS_DOWN, next_seed(seed, 2))


def count_labels(labels: np.ndarray) -> int:
    return int(labels.max()) + 1


def _passes(
    whole: Matrix, objective: Objective, seed: int, start: np.ndarray | None, passes: int
) -> np.ndarray:
    labels = _alone(whole.nodes) if start is None else start
    for number in range(passes):
        labels = _improved(whole, objective, labels, next_seed(seed, number))
    return labels


def _improved(level: Matrix, objective: Objective, labels: np.ndarray, seed: int) -> np.ndarray:
    """One pass of smart local moving (Waltman and van Eck, 2013).

    Each community is first subdivided, and its pieces become the next level's nodes. So a whole
    piece can change sides, which no single node could start.
    """
    labels = move_one_by_one(level, objective, labels, _ROUNDS_UP, next_seed(seed, 0))
    if count_labels(labels) == level.nodes:
        return labels
    alone = _alone(level.nodes)
    pieces = move_one_by_one(level, objective, alone, _ROUNDS_INSIDE, next_seed(seed, 1), labels)
    if count_labels(pieces) == level.nodes:
        pieces = labels
    of_pieces = np.empty(count_labels(pieces), np.int32)
    of_pieces[pieces] = labels
    labels = _improved(contract(level, pieces), objective, of_pieces, next_seed(seed, 2))[pieces]
    return move_one_by_one(level, objective, labels, ROUNDS_DOWN, next_seed(seed, 3))


def _alone(nodes: int) -> np.ndarray:
    return np.arange(nodes, dtype=np.int32)


def next_seed(seed: int, step: int) -> int:
    """A seed for one step, which its rounds count on from."""
    return int(np.random.SeedSequence([seed, step]).generate_state(1)[0]) << 8
