"""Revise a previous result's communities, only where the new edges clearly demand it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.bitset import Bitset
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.labels import count_labels, looked_up, places_in, used_labels
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.labels import internal_weights
from wdcmm_dask.partition import louvain
from wdcmm_dask.partition.bisection import bisect_all
from wdcmm_dask.partition.contraction import contract
from wdcmm_dask.partition.louvain import labels_in_one_task, next_seed, partition
from wdcmm_dask.partition.objective import Objective
from wdcmm_dask.partition.parallel_moves import move_together
from wdcmm_dask.partition.subgraphs import MOST_UNASKED, Divider, divided, larger_than

#: A node has left its community if its part of weight inside is under this times the usual one.
_LEFT = 0.25
#: A node moves only if it gains the part `INERTIA` of its weight. A community splits, or two merge,
#: only if that would still win with the weight between them multiplied by these factors.
INERTIA, _TO_SPLIT, _TO_MERGE = 0.3, 2.0, 0.7


def run_where_quickest(revise: Callable[..., Parts], matrix: Matrix, *args: Any) -> Parts:
    """Return `revise(matrix, *args)`, from a single task if the graph is small."""
    is_small = matrix.nonzeros <= louvain.ONE_TASK_NONZEROS
    return labels_in_one_task(matrix, revise, *args) if is_small else revise(matrix, *args)


def revise_many(
    matrix: Matrix, previous: Parts, objective: Objective, seed: int, undo: Divider
) -> Parts:
    """Return compact labels from `previous`, in which −1 is a node that had no community.

    `undo` is given the merged communities and their pieces, and may keep those apart.
    """
    runner, loose = matrix.runner, _loose_nodes(matrix, previous)
    *firsts, bound = np.cumsum([count_labels(runner, previous), *runner.collect(np.sum, loose)])
    labels = runner.map(_alone_where, previous, loose, firsts)
    halves, level, parts = _move_and_split(matrix, labels, int(bound), objective, seed)
    coarse = _scale_links(contract(level, parts), _TO_MERGE)
    merged = partition(coarse, objective, next_seed(seed, 1), passes=1)
    pieces = looked_up(runner, parts, level.starts, halves)
    labels = looked_up(runner, merged, coarse.starts, pieces)
    return divided(matrix, labels, undo, larger_than(runner, merged, 1), pieces, MOST_UNASKED)[0]


def revise_few(matrix: Matrix, previous: Parts, objective: Objective, seed: int) -> Parts:
    """Return labels after moves and splits only. All loose nodes begin as one community."""
    runner, k = matrix.runner, count_labels(matrix.runner, previous)
    labels = runner.map(_together_where, previous, _loose_nodes(matrix, previous), label=k)
    halves, level, parts = _move_and_split(matrix, labels, k + 1, objective, seed)
    return looked_up(runner, parts, level.starts, halves)


def _move_and_split(
    matrix: Matrix, labels: Parts, bound: int, objective: Objective, seed: int
) -> tuple[Parts, Matrix, Parts]:
    """Return each node's half of a community, the graph of the halves, and each half's label."""
    runner, slow = matrix.runner, replace(objective, inertia=INERTIA)
    labels, k = move_together(matrix, slow, labels, bound, louvain.ROUNDS_DOWN, seed)
    halves = bisect_all(matrix, labels, k, seed)
    used = used_labels(runner, halves, 2 * k)
    level = contract(matrix, halves := runner.map(places_in, halves, used=used)).placed()
    wholes = level.split(runner.call(_parents, used))
    parts, _ = move_together(_scale_links(level, _TO_SPLIT), objective, wholes, k, 2, seed, wholes)
    return halves, level, parts


def _loose_nodes(matrix: Matrix, previous: Parts) -> Parts:
    """Return whether each node is new, or has left its community."""
    runner = matrix.runner
    inside = runner.map(_inside, matrix.blocks, matrix.neighbour_values(previous))
    kept, whole = runner.sum(_weights_of_known, previous, inside, matrix.degrees)
    usual = float(np.float32(kept / max(whole, 1e-300)))
    return runner.map(_is_loose, previous, inside, matrix.degrees, least=_LEFT * usual)


def _inside(block: Block, previous: np.ndarray) -> np.ndarray:
    net, negative, _ = internal_weights(block.csr, previous)
    return net + negative


def _weights_of_known(previous: np.ndarray, inside: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    return np.array([inside[previous >= 0].sum(), degrees[0, previous >= 0].sum()])


def _is_loose(
    previous: np.ndarray, inside: np.ndarray, degrees: np.ndarray, least: float
) -> np.ndarray:
    return (previous < 0) | (inside < least * degrees[0])


def _alone_where(previous: np.ndarray, loose: np.ndarray, first: int) -> np.ndarray:
    return np.where(loose, first - 1 + loose.cumsum(), previous).astype(np.int32)


def _together_where(previous: np.ndarray, loose: np.ndarray, label: int) -> np.ndarray:
    return np.where(loose, np.int32(label), previous)


def _parents(halves: Bitset) -> np.ndarray:
    return halves.members().view(np.int32) // 2


def _scale_links(level: Matrix, factor: float) -> Matrix:
    """Return the level with the weights between nodes scaled, and the same degrees and loops."""
    return replace(level, blocks=level.runner.map(_scale_block, level.blocks, factor=factor))


def _scale_block(block: Block, factor: float) -> Block:
    factors = np.where(block.indices == block.sources, np.float32(1), np.float32(factor))
    return replace(block, values=block.weights * factors, codes=None)
