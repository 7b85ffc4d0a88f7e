"""Cutting every community in two at once, where it is weakest.

Random values are averaged along the edges inside each community. They even out quickly within a
well-knit part and slowly between two, so a community that has come apart shows its halves. One
set of values may be even between them by chance, so several walk, and the least even one cuts.
"""

import numpy as np

from wdcmm_dask.engine.runner import Parts, Ref
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.labels import totals_by_label
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.bisection import WALKS, walk_inside
from wdcmm_dask.kernels.hashing import uniform_rows

#: With fewer steps, the walks have not yet evened out within a half.
_STEPS = 14


def bisect_all(matrix: Matrix, labels: Parts, k: int, seed: int, steps: int = _STEPS) -> Parts:
    """Return labels in which each community c of k has become 2c and 2c + 1."""
    runner = matrix.runner
    walked = runner.map(_start_walks, matrix.blocks, labels, seed=seed)
    for steps_left in reversed(range(steps)):
        around = matrix.neighbour_values(walked)
        walked = runner.map(_step, matrix.blocks, around, is_last=not steps_left)
    del around

    def means(labels: Parts, terms: Parts, k: int) -> Ref:
        return runner.call(_means, totals_by_label(runner, labels, terms, k))

    centres = means(labels, runner.map(_weighted_values, walked), k)
    spreads = means(labels, runner.map(_squares, walked, labels, means=centres), k)
    walked = runner.map(_least_even, walked, labels, spreads=spreads)
    # Cutting between the means of the two halves suits unequal ones too.
    halves = runner.map(np.multiply, labels, [2] * len(labels))
    terms = runner.map(_weighted_values, walked)
    for _ in range(4):
        halves = runner.map(_assign_halves, walked, labels, means=means(halves, terms, 2 * k))
    return halves


def _start_walks(block: Block, labels: np.ndarray, seed: int) -> np.ndarray:
    walked = uniform_rows(block.start + np.arange(block.rows), 1 + WALKS, seed, low=-0.5)
    walked.view(np.int32)[:, 0] = labels
    return walked


def _step(block: Block, walked: np.ndarray, is_last: bool) -> np.ndarray:
    """Take one step. Column 0 holds each node's label, and after the last its weight inside."""
    out, labels = np.empty((block.rows, 1 + WALKS), np.float32), walked.view(np.int32)
    walk_inside(block.csr, labels, walked, out)
    if not is_last:
        out.view(np.int32)[:, 0] = block.of_rows(labels)[:, 0]
    return out


def _weighted_values(walked: np.ndarray) -> np.ndarray:
    """Return each node's weight inside its community, and each walk's value times that."""
    terms = walked.T.astype(np.float64)
    terms[1:] *= terms[0]
    return terms


def _means(sums: np.ndarray) -> np.ndarray:
    """Return weighted means, or NaN. Single precision hides last bits that depend on the layout."""
    return (sums[1:] / np.where(sums[0] > 0, sums[0], np.nan)).astype(np.float32)


def _squares(walked: np.ndarray, labels: np.ndarray, means: np.ndarray) -> np.ndarray:
    return _weighted_values(np.column_stack([walked[:, 0], (walked[:, 1:] - means.T[labels]) ** 2]))


def _least_even(walked: np.ndarray, labels: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Return the weight inside, and the value in the walk that varies most in the community."""
    walks = 1 + np.argmax(spreads, axis=0)[labels]
    return np.column_stack([walked[:, 0], walked[np.arange(len(labels)), walks]])


def _assign_halves(walked: np.ndarray, labels: np.ndarray, means: np.ndarray) -> np.ndarray:
    lower, upper = means.reshape(-1, 2).T
    cuts = (np.fmin(lower, upper) + np.fmax(lower, upper)) / 2
    return 2 * labels + ((walked[:, 1] > cuts[labels]) & (walked[:, 0] > 0))
