"""SVM-cone with a margin that the noise sets, on a sample of the rows.

Noise pushes pure nodes out of the cone, so a hard margin finds outliers. Mixed nodes pull the
means inwards, so the full band is biased. A band as wide as the noise holds the pure nodes.
"""

import numpy as np

from wdcmm_dask.engine.runner import Runner
from wdcmm_dask.membership import kmeans
from wdcmm_dask.membership.cone import STARTS, Corners, find_corners_here, nearest_point
from wdcmm_dask.membership.rows import UnitRows, row_norms, unit_rows
from wdcmm_dask.spectral.noise import Sample

#: Below this noise radius, the matrix is treated as equal to its mean Ω.
NOISE_FREE = 0.02
#: Above this radius, the outward push of the noise outweighs the bias of the full band.
_NOISY = 0.25
#: The k-means starts for each band that is tried.
_BAND_STARTS = 8


def noise_radius(sample: Sample, values: np.ndarray) -> float:
    """Return how far noise moves the median unit row of the eigenvectors with these `values`."""
    variances = sample.variances(values)
    # Noise inflates an eigenvalue θ to θ + σ²/θ.
    spikes = (np.abs(values) + np.sqrt(np.maximum(values**2 - 4 * variances.mean(), 0))) / 2
    norms = row_norms(sample.vectors[:, : len(values)])
    moves = np.sqrt(variances / sample.population * (spikes**-2).sum())
    return float(np.median(moves[norms > 0] / norms[norms > 0])) if norms.any() else np.inf


def sampled_corners(sample: Sample, values: np.ndarray, margin: str, seed: int) -> Corners:
    k, radius = len(values), noise_radius(sample, values)
    if margin == "auto" and radius < NOISE_FREE:
        margin = "hard"
    if margin != "auto":
        found = find_corners_here(sample.vectors, k, margin, seed)
        return Corners(sample.nodes[found.nodes], found.units)

    rows = unit_rows(sample.vectors, 0, k, seed)
    centres = _band_centres(rows, radius, seed)
    nearest = (rows.units @ centres.T).argmax(axis=0)
    return Corners(sample.nodes[rows.nodes[nearest]], centres)


def _band_centres(rows: UnitRows, radius: float, seed: int) -> np.ndarray:
    k = rows.units.shape[1]
    widest = kmeans.best_of(rows.units, rows.nodes, k, _BAND_STARTS, seed).centres
    if radius >= _NOISY:
        return widest
    point = nearest_point(Runner(), [rows], k)
    offset = float(np.linalg.norm(point))
    width = radius
    while radius < offset < 1 - width:
        band = rows[rows.units @ point / offset <= offset + width]
        centres = kmeans.best_of(band.units, band.nodes, k, _BAND_STARTS, seed).centres
        # A band that misses a community gives a flatter cone than all the rows do.
        if np.linalg.slogdet(centres)[1] >= np.linalg.slogdet(widest)[1]:
            return centres
        width *= 2
    return widest


def faction_corners(sample: Sample, k: int, seed: int) -> Corners | None:
    """Return the corners of k factions whose negative edges cancel their positive ones, or None.

    P then has rank k − 1, and the k-th eigenvector is noise. In the other k − 1 the rows fill no
    cone: they surround the origin, and each faction has a direction of its own.
    """
    rows = unit_rows(sample.vectors, 0, k - 1, seed)
    centres = kmeans.best_of(rows.units, rows.nodes, k, STARTS, seed).centres
    cancelling = np.linalg.svd(centres)[0][:, -1]
    if cancelling.min() * cancelling.max() <= 0:
        return None
    nearest = (rows.units @ centres.T).argmax(axis=0)
    return Corners(sample.nodes[rows.nodes[nearest]], np.column_stack([centres, np.zeros(k)]))
