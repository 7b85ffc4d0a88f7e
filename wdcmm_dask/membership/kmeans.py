"""k-means for one task: repeatable, free of the GIL, and quick to import."""

from dataclasses import dataclass

import numpy as np

from wdcmm_dask.kernels.hashing import weighted_draw
from wdcmm_dask.kernels.kmeans import assign, squared_distances
from wdcmm_dask.kernels.simd import padded
from wdcmm_dask.membership.rows import UnitRows

MAX_ROUNDS = 100
#: Lloyd's rounds stop once the centres' squared moves add up to less than this.
TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Clustering:
    centres: np.ndarray
    labels: np.ndarray
    #: Each point's squared distance from its centre.
    distances: np.ndarray


def best_of(rows: UnitRows, k: int, starts: int, seed: int) -> Clustering:
    """The clustering of least squared error among several k-means++ starts."""
    points = rows.units
    wide = np.zeros((len(points), padded(points.shape[1])), np.float32)
    wide[:, : points.shape[1]] = points
    rng = np.random.default_rng(seed)
    best, least = None, np.inf
    for _ in range(starts):
        found = lloyd(points, points[_spread_seeds(wide, rows.nodes, k, rng)], tolerance=1e-5 * k)
        # A later start must be clearly better, or rounding would choose between equals.
        if (error := found.distances.sum(dtype=np.float64)) < least * (1 - 1e-5):
            best, least = found, error
    assert best is not None
    return best


def lloyd(points: np.ndarray, centres: np.ndarray, tolerance: float = TOLERANCE) -> Clustering:
    points = np.ascontiguousarray(points, np.float32)
    for _ in range(MAX_ROUNDS):
        found, means = nearest_centres(points, centres)
        if ((means - centres) ** 2).sum() < tolerance:
            break
        centres = means
    return Clustering(means, found.labels, found.distances)


def nearest_centres(points: np.ndarray, centres: np.ndarray) -> tuple[Clustering, np.ndarray]:
    """The points grouped by nearest centre, and the groups' means (an empty one stays put)."""
    k, dimensions = centres.shape
    by_column = np.zeros((dimensions, padded(k)), np.float32)
    by_column[:, :k] = centres.T
    labels, distances = np.empty(len(points), np.int32), np.empty(len(points), np.float32)
    sums, counts = np.zeros((k, dimensions)), np.zeros(k)
    assign(np.ascontiguousarray(points, np.float32), by_column, k, labels, distances, sums, counts)
    means = np.where(counts[:, None] > 0, sums / np.maximum(counts, 1)[:, None], centres)
    return Clustering(centres, labels, distances), means


def _spread_seeds(
    points: np.ndarray, nodes: np.ndarray, k: int, rng: np.random.Generator
) -> list[int]:
    """Greedy k-means++: of a few points drawn by squared distance, take the most useful."""
    seeds: list[int] = []
    nearest = np.full(len(points), 1e6, np.float32)
    trials = np.empty((2 + int(np.log(k)), len(points)), np.float32)
    for _ in range(k):
        lots = rng.integers(2**62, size=len(trials) if seeds else 1).tolist()
        drawn = [weighted_draw(nearest, nodes, lot) for lot in lots]
        for candidate, distances in zip(drawn, trials, strict=False):
            squared_distances(points, candidate, distances)
        errors = np.minimum(trials[: len(drawn)], nearest).sum(axis=1, dtype=np.float64)
        best = int(np.argmax(errors <= errors.min() * (1 + 1e-5)))
        seeds.append(drawn[best])
        nearest = np.minimum(trials[best], nearest)
    return seeds
