"""k-means for one task: repeatable, free of the GIL, and quick to import."""

from dataclasses import dataclass

import numpy as np

from wdcmm_dask.kernels.kmeans import kmeans_plusplus, lloyd_rounds
from wdcmm_dask.kernels.simd import padded

#: Lloyd's rounds stop after this many, or once the centres' squared moves add up to less than this.
MAX_ROUNDS, TOLERANCE = 100, 1e-8


@dataclass(frozen=True, eq=False)
class Clustering:
    centres: np.ndarray
    labels: np.ndarray
    #: Each point's squared distance from its centre.
    distances: np.ndarray


def best_of(points: np.ndarray, nodes: np.ndarray, k: int, starts: int, seed: int) -> Clustering:
    """Return the best clustering of several starts, for points of about length 1."""
    wide = np.zeros((len(points), padded(points.shape[1])), np.float32)
    wide[:, : points.shape[1]] = points
    tries, seeds = 2 + int(np.log(k)), np.empty(k, np.int64)
    best, least = None, np.inf
    for draws in np.random.default_rng(seed).integers(2**62, size=(starts, 1 + (k - 1) * tries)):
        kmeans_plusplus(wide, nodes, draws, seeds)
        found = lloyd(points, points[seeds], tolerance=1e-5 * k)
        # A later start must be clearly better, or rounding would choose between equals.
        if (error := found.distances.sum(dtype=np.float64)) < least * (1 - 1e-5):
            best, least = found, error
    assert best is not None
    return best


def lloyd(
    points: np.ndarray, centres: np.ndarray, tolerance: float = TOLERANCE, rounds: int = MAX_ROUNDS
) -> Clustering:
    """Return the groups of the last round of Lloyd's algorithm, and their means."""
    labels, distances = np.empty(len(points), np.int32), np.empty(len(points), np.float32)
    points = np.ascontiguousarray(points, np.float32)
    means = np.array(centres, np.float64, order="C")
    lloyd_rounds(points, means, tolerance, rounds, labels, distances)
    return Clustering(means, labels, distances)
