"""Mixed-SCORE (Jin, Ke and Luo, 2024): ratios to the first eigenvector lie in a simplex."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from wdcmm_dask.kernels.simplex import project_rows, tightest_subset
from wdcmm_dask.membership.assignment import bottleneck_assignment
from wdcmm_dask.membership.cone import STARTS
from wdcmm_dask.membership.dense_fit import DenseFit
from wdcmm_dask.membership.rows import least_norm
from wdcmm_dask.methods.comparison.sketch import Sketch, run_kmeans, successive_projection
from wdcmm_dask.methods.comparison.stages import Comparison

#: Above this k there are too many subsets of the centres to try them all.
_EXHAUSTIVE = 5


def fit(sketch: Sketch) -> tuple[DenseFit, np.ndarray]:
    """Return the fit, which applies to the rows from `weights`, and the simplex's vertices."""
    points, known = _ratios(sketch.vectors, sketch.k)
    vertices = _hunt_vertices(points[known], sketch.nodes[known], sketch.k, sketch.seed)
    lifted = _with_intercept(vertices)
    scales = np.sqrt(np.maximum(lifted**2 @ sketch.values / np.abs(sketch.values).max(), 1e-12))
    return replace(sketch.fit(np.linalg.pinv(lifted) * scales), mixing=np.diag(scales)), vertices


def weights(vectors: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """Return each row's barycentric coordinates; zeros where the first eigenvector misses it."""
    points, known = _ratios(vectors, len(vertices))
    out = np.empty((len(points), len(vertices)))
    project_rows(vertices @ vertices.T, points @ vertices.T, out)
    return (out * known[:, None]).astype(vectors.dtype)


def _ratios(vectors: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    # The first eigenvector has one sign, so its size will do.
    first = np.abs(vectors[:, 0]).astype(np.float64)
    known = first > least_norm(vectors)
    return vectors[:, 1:k] / np.where(known, first, np.inf)[:, None], known


def _with_intercept(points: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(points)), points])


def _hunt_vertices(points: np.ndarray, nodes: np.ndarray, k: int, seed: int) -> np.ndarray:
    """Return the vertices of the most stable simplex, as the centres go from k + 1 to 3k."""
    best = before = run_kmeans(points, nodes, k, STARTS, seed)[0]
    least = np.inf
    for count in range(k + 1, min(3 * k, len(points)) + 1):
        centres = run_kmeans(points, nodes, count, STARTS, seed)[0]
        if k <= _EXHAUSTIVE:
            subsets = np.array(list(combinations(range(count), k)))
        else:
            subsets = successive_projection(_with_intercept(centres), k)[None]
        chosen, outside = tightest_subset(centres @ centres.T, subsets)
        vertices = centres[subsets[chosen]]
        moves = ((vertices[:, None] - before) ** 2).sum(axis=2)
        if (change := bottleneck_assignment(moves) / (1 + outside)) < least:
            best, least = vertices, change
        before = vertices
    return best


METHOD = Comparison(fit, rows=weights).as_method()
