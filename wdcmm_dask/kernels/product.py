"""Products with thin float32 matrices, for which NumPy's and SciPy's short loops are slow."""

import numpy as np

from wdcmm_dask.kernels.jit import helper, kernel
from wdcmm_dask.kernels.primitives import empty, full, smaller
from wdcmm_dask.kernels.simd import (
    LANES,
    add_outer_products,
    fma,
    load,
    prefetch,
    splat,
    store,
    upcoming,
)
from wdcmm_dask.kernels.weights import CSR, weight_at

#: Terms in one float32 running sum. A hub's row is added in runs to keep its precision.
RUN = 512
#: Rows handled at a time, so that their float64 copies stay in cache.
_TILE = 64


@kernel
def multiply(csr: CSR, thin: np.ndarray, row_scale: np.ndarray, out: np.ndarray) -> None:
    """Set out = diag(row_scale) @ CSR @ thin, for a `thin` of a multiple of 16 columns."""
    indptr, indices, weights, _ = csr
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


@kernel
def scale_rows(rows: np.ndarray, scale: np.ndarray, out: np.ndarray) -> None:
    """Set out = diag(scale) @ rows."""
    for row in range(len(rows)):
        for column in range(0, rows.shape[1], LANES):
            store(out, (row, column), load(rows, (row, column)) * splat(scale[row]))


@kernel
def blend(one: np.ndarray, other: np.ndarray, first: float, second: float, out: np.ndarray) -> None:
    """Set out = first * one + second * other."""
    for row in range(len(out)):
        for column in range(0, out.shape[1], LANES):
            part = splat(second) * load(other, (row, column))
            store(out, (row, column), fma(splat(first), load(one, (row, column)), part))


@kernel
def add_product(rows: np.ndarray, factor: np.ndarray, fresh: bool, out: np.ndarray) -> None:
    """Add rows @ factor to `out`, which counts as zero if `fresh`."""
    for row in range(len(rows)):
        for column in range(0, out.shape[1], LANES):
            even, odd = splat(0) if fresh else load(out, (row, column)), splat(0)
            for group in range(rows.shape[1] // LANES):
                for pair in range(LANES // 2):
                    at = np.uint64(group * LANES + 2 * pair)
                    after = at + np.uint64(1)
                    even = fma(splat(rows[row, at]), load(factor, (at, column)), even)
                    odd = fma(splat(rows[row, after]), load(factor, (after, column)), odd)
            store(out, (row, column), even + odd)


@kernel
def inner_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return left′ right, in float64."""
    out = full((left.shape[1], right.shape[1]), 0, np.float64)
    one, other = empty((_TILE, LANES), np.float64), empty((_TILE, LANES), np.float64)
    for start in range(0, len(left), _TILE):
        size = smaller(_TILE, len(left) - start)
        for column in range(0, right.shape[1], LANES):
            _widen(right[start : start + size], column, other)
            for first in range(0, left.shape[1], LANES):
                _widen(left[start : start + size], first, one)
                add_outer_products(out, (first, column), one[:size], other[:size])
    return out


@helper
def _widen(singles: np.ndarray, column: int, doubles: np.ndarray) -> None:
    for row in range(len(singles)):
        store(doubles, (row, 0), load(singles, (row, column)))
