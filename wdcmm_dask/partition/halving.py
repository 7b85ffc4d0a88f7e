"""Cutting every community in two at once, where it is weakest.

Random values are averaged along the edges inside each community. They even out quickly within a
well-knit part and slowly between two, so a community that has come apart shows its halves.
"""

from collections.abc import Sequence

import numpy as np

from wdcmm_dask.engine.runner import Ref
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.halving import walk_inside
from wdcmm_dask.kernels.hashing import uniform_rows

_STEPS = 14


def halved(matrix: Matrix, labels: Ref, seed: int) -> Ref:
    """Community c becomes 2c and 2c + 1. Both arrays are whole, on a worker."""
    runner = matrix.runner
    walked = runner.map(_random, matrix.blocks, seed=seed)
    for _ in range(_STEPS):
        whole = runner.replicate(len(walked), _beside_labels, labels, walked)
        walked = runner.map(_step, matrix.blocks, whole)
    return runner.call(_halves, labels, walked)


def _random(block: Block, seed: int) -> np.ndarray:
    return uniform_rows(block.start, block.rows, 1, seed) - np.float32(0.5)


def _beside_labels(labels: np.ndarray, walked: Sequence[np.ndarray]) -> np.ndarray:
    pairs = np.empty((len(labels), 2), np.int32)
    pairs[:, 0] = labels
    np.concatenate([part[:, 0] for part in walked], out=pairs.view(np.float32)[:, 1])
    return pairs


def _step(block: Block, pairs: np.ndarray) -> np.ndarray:
    out = np.empty((block.rows, 2), np.float32)
    walk_inside(*block.arrays, block.start, pairs, pairs.view(np.float32), out)
    return out


def _halves(labels: np.ndarray, walked: Sequence[np.ndarray]) -> np.ndarray:
    """Cut between the means of the two halves, which suits unequal ones too."""
    values, inside = np.concatenate(walked).T.astype(np.float64)
    count, halves = 2 * int(labels.max()) + 2, 2 * labels
    for _ in range(4):
        weights, sums = (
            np.bincount(halves, each, count).reshape(-1, 2) for each in (inside, inside * values)
        )
        means = sums / np.maximum(weights, 1e-300)
        cuts = np.where(weights.all(axis=1), means.mean(axis=1), means.sum(axis=1))
        halves = 2 * labels + ((values > cuts[labels]) & (inside > 0))
    return halves.astype(np.int32)
