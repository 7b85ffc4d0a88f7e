"""Corners for k factions whose negative edges cancel their positive ones.

P then has rank k − 1, and the k-th eigenvector is noise. In the other k − 1 the rows fill no cone:
they surround the origin, and each faction has a direction of its own.
"""

import numpy as np

from wdcmm_dask.membership import kmeans
from wdcmm_dask.membership.cone import STARTS, Corners
from wdcmm_dask.membership.rows import unit_rows
from wdcmm_dask.spectral.noise import Sample


def faction_corners(sample: Sample, k: int, seed: int) -> Corners | None:
    """Return corners whose last coordinate is zero; None unless they surround the origin."""
    rows = unit_rows(sample.vectors, 0, k - 1, seed)
    centres = kmeans.best_of(rows.units, rows.nodes, k, STARTS, seed).centres
    cancelling = np.linalg.svd(centres)[0][:, -1]
    if cancelling.min() * cancelling.max() <= 0:
        return None
    nearest = (rows.units @ centres.T).argmax(axis=0)
    return Corners(sample.nodes[rows.nodes[nearest]], np.column_stack([centres, np.zeros(k)]))
