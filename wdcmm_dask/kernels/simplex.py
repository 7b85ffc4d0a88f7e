"""The nearest point of a simplex, and the simplex that lies nearest to some points."""

import numpy as np

from wdcmm_dask.kernels.jit import kernel
from wdcmm_dask.kernels.primitives import empty, larger, smaller


@kernel
def nearest_weights(gram: np.ndarray, pulls: np.ndarray, weights: np.ndarray) -> float:
    """Write the convex `weights` w of vertices V that minimise ‖x − w V‖²; return that less ‖x‖².

    `gram` is V V′ and `pulls` is V x; it is overwritten. Each step moves weight between the
    two vertices where that helps most.
    """
    k, best, scale = len(gram), 0, 0.0
    for at in range(k):
        weights[at], scale = 0.0, larger(scale, gram[at, at])
        if gram[at, at] - 2 * pulls[at] < gram[best, best] - 2 * pulls[best]:
            best = at
    weights[best], value = 1.0, gram[best, best] - 2 * pulls[best]
    for at in range(k):
        pulls[at] -= gram[best, at]
    for _ in range(200 * k):
        gains, loses = 0, -1
        for at in range(k):
            gains = at if pulls[at] > pulls[gains] else gains
            loses = at if weights[at] > 0 and (loses < 0 or pulls[at] < pulls[loses]) else loses
        slope = pulls[gains] - pulls[loses]
        if not slope > 1e-8 * scale:
            break
        curve = gram[gains, gains] + gram[loses, loses] - 2 * gram[gains, loses]
        step = smaller(slope / curve, weights[loses]) if curve > 0 else weights[loses]
        weights[gains] += step
        weights[loses] -= step
        value -= step * (2 * slope - step * curve)
        for at in range(k):
            pulls[at] -= step * (gram[gains, at] - gram[loses, at])
    return value


@kernel
def project_rows(gram: np.ndarray, pulls: np.ndarray, weights: np.ndarray) -> None:
    for row in range(len(pulls)):
        nearest_weights(gram, pulls[row], weights[row])


@kernel
def tightest_subset(gram: np.ndarray, subsets: np.ndarray) -> tuple[int, float]:
    """Find the subset of points whose convex hull is nearest to the point farthest from it.

    Returns the subset's position, and that point's squared distance.
    """
    k = subsets.shape[1]
    own, pulls, weights = empty((k, k), np.float64), empty(k, np.float64), empty(k, np.float64)
    best, least = 0, np.inf
    for at in range(len(subsets)):
        for one in range(k):
            for other in range(k):
                own[one, other] = gram[subsets[at, one], subsets[at, other]]
        farthest = 0.0
        for point in range(len(gram)):
            for one in range(k):
                pulls[one] = gram[subsets[at, one], point]
            farthest = larger(farthest, gram[point, point] + nearest_weights(own, pulls, weights))
            if farthest >= least:
                break
        if farthest < least:
            best, least = at, farthest
    return best, least
