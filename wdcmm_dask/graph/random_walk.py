"""Personalised PageRank, cut off after a few steps, from 16 starts at a time."""

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.matrix import Matrix

#: A longer walk forgets its start, and a shorter one misses part of a sparse community.
STEPS = 5


def count_visits(matrix: Matrix, starts: Parts, region: Parts | None = None) -> Parts:
    """Return the expected visits to each node, of a random walk from each column of `starts`.

    A step along a negative edge counts against the node that it reaches. The walk ends there, and
    at any node that is outside the column's `region`.
    """
    runner, regions = matrix.runner, region or [None] * len(starts)
    walkers, visits = starts, None
    for _ in range(STEPS):
        walkers = matrix.multiply(runner.map(_leaving, walkers, matrix.degrees, regions))
        visits = runner.map(np.add, visits, walkers) if visits else walkers
    assert visits is not None
    return visits


def _leaving(walkers: np.ndarray, degrees: np.ndarray, region: np.ndarray | None) -> np.ndarray:
    """Return the walkers that leave each node, for each unit of an edge's weight."""
    strengths = degrees.sum(axis=0).astype(np.float32)
    leaving = np.maximum(walkers, 0)
    leaving /= np.where(strengths > 0, strengths, np.float32(1))[:, None]
    return leaving if region is None else np.multiply(leaving, region, out=leaving)
