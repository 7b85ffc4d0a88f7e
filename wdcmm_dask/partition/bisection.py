"""Cutting every community in two at once, where it is weakest.

Random values are averaged along the edges inside each community. They even out quickly within a
well-knit part and slowly between two, so a community that has come apart shows its halves. One
set of values may be even between them by chance, so several walk, and the least even one cuts.
"""

from collections.abc import Sequence

import numpy as np

from wdcmm_dask.engine.runner import Ref
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.bisection import WALKS, walk_inside
from wdcmm_dask.kernels.hashing import uniform_rows

#: With fewer steps, the walks have not yet evened out within a half.
_STEPS = 14


def bisected(matrix: Matrix, labels: Ref, seed: int) -> Ref:
    """Community c becomes 2c and 2c + 1. Both arrays are whole, on a worker."""
    runner = matrix.runner
    walked = runner.map(_random, matrix.blocks, matrix.split(labels), seed=seed)
    for steps_left in reversed(range(_STEPS)):
        around = matrix.neighbour_values(walked)
        walked = runner.map(_step, matrix.blocks, around, is_last=not steps_left)
    return runner.call(_halves, labels, walked)


def _random(block: Block, labels: np.ndarray, seed: int) -> np.ndarray:
    walked = uniform_rows(block.start, block.rows, 1 + WALKS, seed) - np.float32(0.5)
    walked.view(np.int32)[:, 0] = labels
    return walked


def _step(block: Block, walked: np.ndarray, is_last: bool) -> np.ndarray:
    """The first column holds each node's label, and after the last step its weight inside."""
    out, labels = np.empty((block.rows, 1 + WALKS), np.float32), walked.view(np.int32)
    walk_inside(*block.arrays, block.start, labels, walked, out)
    if not is_last:
        out.view(np.int32)[:, 0] = block.of_rows(labels)[:, 0]
    return out


def _least_even(labels: np.ndarray, inside: np.ndarray, walks: np.ndarray) -> np.ndarray:
    """Each node's value in the walk that varies most within its community."""
    weights, spreads = np.maximum(np.bincount(labels, inside), 1e-300), []
    for values in walks:
        means = np.bincount(labels, inside * values) / weights
        spreads.append(np.bincount(labels, inside * (values - means[labels]) ** 2))
    return walks[np.argmax(spreads, axis=0)[labels], np.arange(len(labels))]


def _halves(labels: np.ndarray, walked: Sequence[np.ndarray]) -> np.ndarray:
    """Cut between the means of the two halves, which suits unequal ones too."""
    whole = np.concatenate(walked).T
    inside = whole[0].astype(np.float64)
    values = _least_even(labels, inside, whole[1:])
    count, halves = 2 * int(labels.max()) + 2, 2 * labels
    for _ in range(4):
        weights, sums = (
            np.bincount(halves, each, count).reshape(-1, 2) for each in (inside, inside * values)
        )
        means = sums / np.maximum(weights, 1e-300)
        cuts = np.where(weights.all(axis=1), means.mean(axis=1), means.sum(axis=1))
        halves = 2 * labels + ((values > cuts[labels]) & (inside > 0))
    return halves.astype(np.int32)
