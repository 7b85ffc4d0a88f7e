"""SPACL (Mao, Sarkar and Chakrabarti, 2021): the corners are the rows that stick out most."""

import numpy as np

from wdcmm_dask.membership.dense_fit import DenseFit
from wdcmm_dask.methods.comparison.sketch import Sketch, successive_projection
from wdcmm_dask.methods.comparison.stages import Comparison


def fit(sketch: Sketch) -> DenseFit:
    """Fit without the optional pruning of outliers, as the paper's tables were computed."""
    corners = successive_projection(sketch.vectors, sketch.k)
    return sketch.fit(np.linalg.pinv(sketch.vectors[corners]), corners)


METHOD = Comparison(fit, shifted=False).as_method()
