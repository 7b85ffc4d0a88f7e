"""The inner loops of k-means, on float32 points padded to whole vectors."""

import numpy as np

from wdcmm_dask.kernels.hashing import weighted_draw
from wdcmm_dask.kernels.jit import helper, kernel
from wdcmm_dask.kernels.primitives import empty, full, larger, smaller
from wdcmm_dask.kernels.simd import LANES, fma, load, splat, store, total


@helper
def squared_distances(points: np.ndarray, centre: int, out: np.ndarray) -> None:
    """Write each point's squared distance from the point numbered `centre` to `out`."""
    for point in range(len(points)):
        squares = splat(0)
        for column in range(0, points.shape[1], LANES):
            gap = load(points, (point, column)) - load(points, (centre, column))
            squares = fma(gap, gap, squares)
        out[point] = total(squares)


@helper
def assign(
    points: np.ndarray,
    centres_by_column: np.ndarray,
    k: int,
    labels: np.ndarray,
    distances: np.ndarray,
    sums: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Give each point its nearest centre and squared distance, and add up each group.

    `centres_by_column[d, c]` is coordinate d of centre c, so one vector holds 16 centres.
    """
    dimensions, width = centres_by_column.shape
    to_centre = empty((1, width), np.float32)
    for point in range(len(points)):
        for first in range(0, width, LANES):
            squares = splat(0)
            for axis in range(dimensions):
                gap = load(centres_by_column, (axis, first)) - splat(points[point, axis])
                squares = fma(gap, gap, squares)
            store(to_centre, (0, first), squares)
        best, least = 0, to_centre[0, 0]
        for centre in range(k):
            best = centre if to_centre[0, centre] < least else best
            least = smaller(least, to_centre[0, centre])
        labels[point], distances[point] = best, least
        counts[best] += 1
        for axis in range(dimensions):
            sums[np.uint64(best), axis] += points[point, axis]


@kernel
def lloyd_rounds(
    points: np.ndarray,
    centres: np.ndarray,
    tolerance: float,
    rounds: int,
    labels: np.ndarray,
    distances: np.ndarray,
) -> None:
    """Move the float64 `centres` to their groups' means until they rest; an empty one stays put."""
    k, dimensions = centres.shape
    by_column = full((dimensions, -(-k // LANES) * LANES), 0, np.float32)
    for _ in range(rounds):
        for centre in range(k):
            for axis in range(dimensions):
                by_column[axis, centre] = centres[centre, axis]
        sums, counts, moved = full((k, dimensions), 0, np.float64), full(k, 0, np.float64), 0.0
        assign(points, by_column, k, labels, distances, sums, counts)
        for centre in range(k):
            for axis in range(dimensions * (counts[centre] > 0)):
                mean = sums[centre, axis] / counts[centre]
                moved += (mean - centres[centre, axis]) ** 2
                centres[centre, axis] = mean
        if moved < tolerance:
            break


@kernel
def kmeans_plusplus(
    points: np.ndarray, nodes: np.ndarray, draws: np.ndarray, seeds: np.ndarray
) -> None:
    """Greedy k-means++: of a few points drawn by squared distance, take the most useful.

    `draws` seed the draws: one for the first point, and equally many for each of the others.
    """
    tries = (len(draws) - 1) // larger(len(seeds) - 1, 1)
    nearest = full(len(points), 1e6, np.float32)
    trial, kept = empty(len(points), np.float32), empty(len(points), np.float32)
    used = 0
    for at in range(len(seeds)):
        least = np.inf
        for _ in range(tries if at else 1):
            candidate = weighted_draw(nearest, nodes, draws[used])
            used += 1
            squared_distances(points, candidate, trial)
            error = 0.0
            for point in range(len(points)):
                trial[point] = smaller(trial[point], nearest[point])
                error += trial[point]
            # A later draw must be clearly better, or rounding would choose between equals.
            if error < least * (1 - 1e-5):
                seeds[at], least, kept, trial = candidate, error, trial, kept
        nearest, kept = kept, nearest
