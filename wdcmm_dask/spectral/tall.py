"""Dense algebra on the rows that one block holds of tall, thin float32 matrices."""

from collections.abc import Sequence

import numpy as np

from wdcmm_dask.kernels.simd import aligned_empty

#: Rows handled at a time: they stay in cache, and float32 sums over them stay accurate.
_TILE = 512


def inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left′ right, in float64."""
    whole = len(left) - len(left) % _TILE
    tiles = _tiled(left[:whole]).transpose(0, 2, 1) @ _tiled(right[:whole])
    return tiles.sum(axis=0, dtype=np.float64) + left[whole:].T.astype(np.float64) @ right[whole:]


def combine(panels: Sequence[np.ndarray], coefficients: np.ndarray) -> np.ndarray:
    """hstack(panels) @ coefficients"""
    factors = np.split(
        coefficients.astype(np.float32), np.cumsum([p.shape[1] for p in panels])[:-1]
    )
    out = aligned_empty(len(panels[0]), coefficients.shape[1])
    out[...] = 0
    for start in range(0, len(out), 8 * _TILE):
        rows = slice(start, start + 8 * _TILE)
        for panel, factor in zip(panels, factors, strict=True):
            out[rows] += panel[rows] @ factor
    return out


def _tiled(rows: np.ndarray) -> np.ndarray:
    return rows.reshape(-1, _TILE, rows.shape[1])
