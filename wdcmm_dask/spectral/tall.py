"""Dense algebra on the rows that one block holds of tall, thin float32 matrices."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from wdcmm_dask.kernels.dense import add_product
from wdcmm_dask.kernels.simd import aligned_empty, padded

#: Rows handled at a time, so that their float64 copies stay in cache.
_TILE = 2048


def inner(lefts: Sequence[np.ndarray], rights: Sequence[np.ndarray]) -> np.ndarray:
    """hstack(lefts)′ hstack(rights), in float64."""

    def tile(panels: Sequence[np.ndarray], start: int) -> np.ndarray:
        return np.hstack([panel[start : start + _TILE] for panel in panels], dtype=np.float64)

    starts = range(0, len(lefts[0]), _TILE)
    return reduce(np.add, (tile(lefts, start).T @ tile(rights, start) for start in starts))


def snapped(products: np.ndarray, left_norms: np.ndarray, right_norms: np.ndarray) -> np.ndarray:
    """Inner products, rounded just below the precision of their float32 factors.

    That erases the last bits, which depend on how the rows were split among the workers.
    """
    left, right = (np.frexp(norms * np.sqrt(2))[1] for norms in (left_norms, right_norms))
    grid = np.ldexp(1.0, left[:, None] + right - 28)
    return np.round(products / grid) * grid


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
