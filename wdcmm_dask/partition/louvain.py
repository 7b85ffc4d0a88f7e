"""The Louvain method: move the nodes, contract the communities, and repeat on the next level.

How a level is treated depends on its size alone, so the number of workers has no say.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.components import alone
from wdcmm_dask.graph.labels import count_labels, looked_up
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.partition.contraction import contract
from wdcmm_dask.partition.local_moving import minhash_labels, move_one_by_one
from wdcmm_dask.partition.objective import Objective
from wdcmm_dask.partition.parallel_moves import move_together

#: Work on up to this many nonzeros takes less time in one task than its trips to the workers would.
ONE_TASK_NONZEROS = 3_000_000
#: As multiples of that: the levels that get smart local moving, which takes thrice the time; and
#: those whose nodes move one by one, which takes fewer rounds than moving together.
_SMART, _ONE_BY_ONE = 0.5, 2.5
#: A large level is contracted only if its moves have merged away this part of the nodes that have
#: neighbours, as in Sahu's GVE-Leiden.
_WORTH_CONTRACTING = 0.2
#: The most rounds of moves before a level is contracted, and after its communities come back.
_ROUNDS_UP, ROUNDS_DOWN, _ROUNDS_INSIDE = 7, 6, 2
#: On a large level, rounds end once no more than this part of the nodes move one by one, or
#: this part together.
_SETTLED, _SETTLED_TOGETHER = 0.1, 0.01


def partition(
    level: Matrix, objective: Objective, seed: int, start: Parts | None = None, passes: int = 2
) -> Parts:
    """Return compact labels. Any `start` must be compact too. A small level gets `passes`."""
    if level.nonzeros <= _ONE_BY_ONE * ONE_TASK_NONZEROS:
        return labels_in_one_task(level, _partition_block, start, objective, seed, passes)
    move = partial(move_together, settled=_SETTLED_TOGETHER)
    return _up_and_down(level.placed(), start, objective, seed, move)


def partitions(level: Matrix, objectives: Sequence[Objective], seed: int) -> list[Parts]:
    """Return a partition for each objective. Those that take one task are made side by side."""
    if level.nonzeros <= _ONE_BY_ONE * ONE_TASK_NONZEROS:
        calls = [(_partition_block, None, each, seed, 2) for each in objectives]
        return list(map(level.split, level.in_tasks(_on_one_block, calls)))
    level = level.placed()
    return [partition(level, each, seed) for each in objectives]


def plain_louvain(whole: Matrix, objective: Objective, seed: int) -> Parts:
    """Return labels for a level of one block, from moves and contractions alone."""
    labels = move_one_by_one(whole, objective, alone(whole)[0], _ROUNDS_UP, seed)
    if _count(labels) == whole.nodes:
        return [labels]
    return [plain_louvain(contract(whole, [labels]), objective, next_seed(seed, 0))[0][labels]]


def labels_in_one_task(
    level: Matrix, routine: Callable[..., Parts], labels: Parts | None, *args: Any
) -> Parts:
    """Return `routine(level, labels, *args)`, run on one worker with the level as one block."""
    return level.split(level.in_one_task(_on_one_block, routine, labels, *args))


def _on_one_block(
    whole: Matrix, routine: Callable[..., Parts], labels: Parts | None, *args: Any
) -> np.ndarray:
    return routine(whole, labels and [np.concatenate(labels)], *args)[0]


def _partition_block(
    whole: Matrix, start: Parts | None, objective: Objective, seed: int, passes: int
) -> Parts:
    if whole.nonzeros > _SMART * ONE_TASK_NONZEROS:
        return _up_and_down(whole, start, objective, seed, _one_by_one)
    (labels,) = start or alone(whole)
    for number in range(passes):
        labels = _smart_local_moving(whole, objective, labels, next_seed(seed, number))
    return [labels]


def _up_and_down(
    level: Matrix,
    start: Parts | None,
    objective: Objective,
    seed: int,
    move: Callable[..., tuple[Parts, int]],
) -> Parts:
    """Move the nodes, partition the contracted level, and move them again from that result."""
    runner, start = level.runner, start or minhash_labels(level, seed)
    labels, count = move(level, objective, start, level.nodes, _ROUNDS_UP, next_seed(seed, 0))
    if level.nodes - count <= _WORTH_CONTRACTING * runner.sum(_count_linked, level.blocks):
        return labels
    runner.snapshot()
    coarse = contract(level, labels, count)
    merged, starts = partition(coarse, objective, next_seed(seed, 1), passes=1), coarse.starts
    del coarse
    if (bound := count_labels(runner, merged)) == count:
        return labels
    labels = looked_up(runner, merged, starts, labels)
    return move(level, objective, labels, bound, ROUNDS_DOWN, next_seed(seed, 2))[0]


def _one_by_one(
    level: Matrix, objective: Objective, labels: Parts, _: int, rounds: int, seed: int
) -> tuple[Parts, int]:
    moved = move_one_by_one(level, objective, labels[0], rounds, seed, settled=_SETTLED)
    return [moved], _count(moved)


def _smart_local_moving(
    level: Matrix, objective: Objective, labels: np.ndarray, seed: int
) -> np.ndarray:
    """Return the labels after one pass of Waltman and van Eck's method (2013).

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
    coarse = contract(level, [pieces])
    labels = _smart_local_moving(coarse, objective, of_pieces, next_seed(seed, 2))[pieces]
    return move_one_by_one(level, objective, labels, ROUNDS_DOWN, next_seed(seed, 3))


def _count_linked(block: Block) -> int:
    """Return about how many rows have a neighbour. A contracted row has a loop besides."""
    return int(np.count_nonzero(np.diff(block.indptr) > 1))


def _count(labels: np.ndarray) -> int:
    return int(labels.max()) + 1


def next_seed(seed: int, step: int) -> int:
    """Return a seed for one step, from which its rounds count on."""
    return int(np.random.SeedSequence([seed, step]).generate_state(1)[0]) << 8
