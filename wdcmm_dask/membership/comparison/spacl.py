"""SPACL (Mao, Sarkar and Chakrabarti, 2021): the corners are the rows that stick out most."""

import numpy as np

from wdcmm_dask.membership.comparison.common import Sketch, successive_projection
from wdcmm_dask.membership.fit import Fit


def fit(sketch: Sketch) -> Fit:
    """Without the optional pruning of outliers, as the paper's tables were computed."""
    corners = successive_projection(sketch.vectors, sketch.k)
    return sketch.fit(np.linalg.pinv(sketch.vectors[corners]), corners)
