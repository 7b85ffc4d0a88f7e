"""Row sums of squares, from which the noise is judged."""

import numpy as np

from wdcmm_dask.kernels.jit import kernel
from wdcmm_dask.kernels.primitives import larger
from wdcmm_dask.kernels.simd import prefetch, upcoming
from wdcmm_dask.kernels.weights import CSR, weight_at


@kernel
def row_squares(csr: CSR, scale: np.ndarray, out: np.ndarray) -> None:
    """Set out[i] = Σ_j (A(i, j) · scale[j])²."""
    indptr, indices, weights, _ = csr
    for row in range(len(indptr) - 1):
        squares = 0.0
        for at in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            prefetch(scale, (upcoming(indices, at),))
            entry = np.float64(weight_at(weights, at)) * scale[indices[at]]
            squares += entry * entry
        out[row] = squares


@kernel
def signed_squares(csr: CSR, counts: np.ndarray, squares: np.ndarray) -> None:
    """Count each row's positive weights, and add up the squares of those and of the others."""
    indptr, _, weights, _ = csr
    for row in range(len(indptr) - 1):
        count, above, below = np.int64(0), 0.0, 0.0
        for at in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            weight = np.float64(weight_at(weights, at))
            count += weight > 0
            above += weight * weight if weight > 0 else 0.0
            below += weight * weight if weight < 0 else 0.0
        counts[row] = count
        squares[0] += above
        squares[1] += below


@kernel
def weight_times_degrees(csr: CSR, degrees: np.ndarray) -> float:
    """Return Σ w d(i) d(j) over the positive entries."""
    indptr, indices, weights, offset = csr
    total = 0.0
    for row in range(len(indptr) - 1):
        for at in range(indptr[row], indptr[row + 1]):
            total += (
                larger(weight_at(weights, at), 0) * degrees[offset + row] * degrees[indices[at]]
            )
    return total
