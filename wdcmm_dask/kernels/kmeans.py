"""The inner loops of k-means, on float32 points padded to whole vectors."""

import numpy as np

from wdcmm_dask.kernels.jit import kernel
from wdcmm_dask.kernels.simd import LANES, fma, load, splat, store, total


@kernel
def squared_distances(points: np.ndarray, centre: int, out: np.ndarray) -> None:
    """Each point's squared distance from the point numbered `centre`."""
    for point in range(len(points)):
        squares = splat(0)
        for column in range(0, points.shape[1], LANES):
            gap = load(points, (point, column)) - load(points, (centre, column))
            squares = fma(gap, gap, squares)
        out[point] = total(squares)


@kernel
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
    to_centre = np.empty((1, width), np.float32)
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
            least = min(least, to_centre[0, centre])
        labels[point], distances[point] = best, least
        counts[best] += 1
        for axis in range(dimensions):
            sums[np.uint64(best), axis] += points[point, axis]
