"""The sparse × thin product."""

import numpy as np

from wdcmm_dask.kernels.jit import kernel
from wdcmm_dask.kernels.primitives import smaller
from wdcmm_dask.kernels.simd import LANES, fma, load, prefetch, splat, store, upcoming
from wdcmm_dask.kernels.weights import Weights, weight_at

#: Terms in one float32 running sum. A hub's row is added in runs to keep its precision.
RUN = 512


@kernel
def multiply(
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: Weights,
    thin: np.ndarray,
    row_scale: np.ndarray,
    out: np.ndarray,
) -> None:
    """Set out = diag(row_scale) @ CSR @ thin, for a `thin` of a multiple of 16 columns."""
    for row in range(len(indptr) - 1):
        end = indptr[row + 1]
        for column in range(0, thin.shape[1], LANES):
            result = splat(0)
            start = indptr[row]
            while start < end:
                stop = smaller(start + RUN, end)
                run = splat(0)
                for at in range(np.uint64(start), np.uint64(stop)):
                    prefetch(thin, (upcoming(indices, at), column))
                    run = fma(splat(weight_at(weights, at)), load(thin, (indices[at], column)), run)
                result = result + run
                start = stop
            store(out, (row, column), result * splat(row_scale[row]))
