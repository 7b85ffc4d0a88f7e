"""OCCAM (Zhang, Levina and Zhu, 2020): the corners are the medians of the normalised rows."""

import numpy as np

from wdcmm_dask.membership.dense_fit import DenseFit
from wdcmm_dask.methods.comparison.sketch import Sketch, run_kmeans
from wdcmm_dask.methods.comparison.stages import Comparison

#: The number of starts of k-medians, and its most rounds.
_STARTS, _MAX_ROUNDS = 10, 500


def fit(sketch: Sketch) -> DenseFit:
    k, nodes = sketch.k, sketch.population
    density = sketch.degrees.mean() / ((nodes - 1) * k)
    regulariser = 0.1 * density**0.2 * k**1.5 / nodes**0.3
    points = sketch.vectors * sketch.roots
    points /= np.linalg.norm(points, axis=1, keepdims=True) + regulariser
    centres, _ = run_kmeans(points, sketch.nodes, k, _STARTS, sketch.seed)
    return sketch.fit(sketch.roots[:, None] * np.linalg.pinv(_medians(points, centres)))


def _medians(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Return k-medians by Weiszfeld's steps: means in which a farther point counts less."""
    for _ in range(_MAX_ROUNDS):
        groups = ((centres**2).sum(axis=1) - 2 * points @ centres.T).argmin(axis=1)
        pulls = 1 / np.maximum(np.linalg.norm(points - centres[groups], axis=1), 1e-12)
        pulls = pulls * (groups == np.arange(len(centres))[:, None])
        totals = pulls.sum(axis=1, keepdims=True)
        moved = np.divide(pulls @ points, totals, out=centres.copy(), where=totals > 0)
        if np.abs(moved - centres).max() < 1e-7:
            break
        centres = moved
    return moved


METHOD = Comparison(fit, positive=True).as_method()
