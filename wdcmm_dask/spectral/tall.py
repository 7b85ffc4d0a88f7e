"""Dense algebra on the rows that one block holds of tall, thin float32 matrices."""

from collections.abc import Sequence

import numpy as np

from wdcmm_dask.kernels.dense import add_product, blend, inner_product
from wdcmm_dask.kernels.simd import aligned_empty, padded


def inner(lefts: Sequence[np.ndarray], rights: Sequence[np.ndarray]) -> np.ndarray:
    """Return hstack(lefts)′ hstack(rights), in float64."""
    return np.block([[inner_product(left, right) for right in rights] for left in lefts])


def snapped(products: np.ndarray, left_norms: np.ndarray, right_norms: np.ndarray) -> np.ndarray:
    """Return inner products, rounded just below the precision of their float32 factors.

    That erases the last bits, which depend on how the rows were split among the workers.
    """
    left, right = (np.frexp(norms * np.sqrt(2))[1] for norms in (left_norms, right_norms))
    grid = np.ldexp(1.0, left[:, None] + right - 28)
    return np.round(products / grid) * grid


def blended(one: np.ndarray, other: np.ndarray, factors: tuple[float, float]) -> np.ndarray:
    out = aligned_empty(*one.shape)
    blend(one, other, *factors, out)
    return out


def combine(panels: Sequence[np.ndarray], coefficients: np.ndarray) -> np.ndarray:
    """Return hstack(panels) @ coefficients."""
    count = coefficients.shape[1]
    factors = aligned_empty(len(coefficients), padded(count))
    factors[:, :count], factors[:, count:] = coefficients, 0
    out, used = aligned_empty(len(panels[0]), padded(count)), 0
    for panel in panels:
        add_product(panel, factors[used : used + panel.shape[1]], used == 0, out)
        used += panel.shape[1]
    return np.ascontiguousarray(out[:, :count])
