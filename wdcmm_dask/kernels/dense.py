"""Row-wise work on tall float32 matrices, for which NumPy's short inner loops are slow."""

import numpy as np

from wdcmm_dask.kernels.jit import kernel
from wdcmm_dask.kernels.simd import LANES, fma, load, splat, store


@kernel
def scale_rows(rows: np.ndarray, scale: np.ndarray, out: np.ndarray) -> None:
    """out = diag(scale) @ rows"""
    for row in range(len(rows)):
        for column in range(0, rows.shape[1], LANES):
            store(out, (row, column), load(rows, (row, column)) * splat(scale[row]))


@kernel
def add_product(rows: np.ndarray, factor: np.ndarray, fresh: bool, out: np.ndarray) -> None:
    """out += rows @ factor, where `out` counts as zero if `fresh`."""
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
