"""Dense algebra on the rows that one block holds of tall, thin float32 matrices."""

from collections.abc import Sequence

import numpy as np

from wdcmm_dask.kernels.dense import add_product
from wdcmm_dask.kernels.simd import aligned_empty, padded

#: Rows handled at a time: they stay in cache, and float32 sums over them stay accurate.
_TILE = 512


def inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left′ right, in float64."""
    whole = len(left) - len(left) % _TILE
    tiles = _tiled(left[:whole]).transpose(0, 2, 1) @ _tiled(right[:whole])
    return tiles.sum(axis=0, dtype=np.float64) + left[whole:].T.astype(np.float64) @ right[whole:]


def combine(panels: Sequence[np.ndarray], coefficients: np.ndarray) -> np.ndarray:
    """hstack(panels) @ coefficients"""
    count = coefficients.shape[1]
    factors = aligned_empty(len(coefficients), padded(count))
    factors[:, :count], factors[:, count:] = coefficients, 0
    out, used = aligned_empty(len(panels[0]), padded(count)), 0
    for panel in panels:
        add_product(panel, factors[used : used + panel.shape[1]], used == 0, out)
        used += panel.shape[1]
    return np.ascontiguousarray(out[:, :count])


def _tiled(rows: np.ndarray) -> np.ndarray:
    return rows.reshape(-1, _TILE, rows.shape[1])
