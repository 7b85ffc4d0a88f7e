"""Counting communities with the Bethe Hessian H(r) = (r² − 1) I − r A + D (Le and Levina, 2022)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.spectral import exact
from wdcmm_dask.spectral.eigenpairs import Request
from wdcmm_dask.spectral.krylov import block_krylov
from wdcmm_dask.spectral.operators import Adjacency

#: The corrected estimators look at this many eigenvalues, and this many past the negative ones.
_LOOK, _BEYOND = 15, 10
_GAP = 5


@dataclass(frozen=True, eq=False, kw_only=True)
class _NegatedHessian(Adjacency):
    """`top` · I − H(r), over r times the matrix's unit: its largest eigenvalues are H's lowest."""

    radius: float
    top: float

    def times(self, thin: Parts, rough: bool = False) -> Parts:
        matrix, radius = self.matrix, self.radius
        constant = (self.top - radius**2 + 1) / matrix.unit
        terms = super().times(thin), thin, matrix.degrees
        return self.runner.map(_add_diagonal, *terms, constant=constant, radius=radius)


def _add_diagonal(
    product: np.ndarray, thin: np.ndarray, degrees: np.ndarray, constant: float, radius: float
) -> np.ndarray:
    diagonal = (constant - degrees[0] + degrees[1]) / radius
    return product + diagonal.astype(np.float32)[:, None] * thin


def radius(matrix: Matrix, moments: bool) -> float | None:
    """Return √(Σd² / Σd − 1), or the root of the mean degree; None if that is not a real number."""
    total = (matrix.positive_weight - matrix.negative_weight) * matrix.unit
    if not moments:
        square = total / matrix.nodes
    elif total:
        square = matrix.runner.sum(_squared_degrees, matrix.degrees) * matrix.unit**2 / total - 1
    else:
        return None
    return float(np.sqrt(square)) if 0 <= square < np.inf else None


def _squared_degrees(degrees: np.ndarray) -> float:
    return float(((degrees[0] - degrees[1]) ** 2).sum())


def count(matrix: Matrix, r: float, corrected: bool, most: int) -> tuple[int, bool]:
    """Return the estimate of K, and whether the eigenvalues that it rests on are accurate."""
    wanted = _LOOK
    while True:
        values, converged = _lowest_eigenvalues(matrix, r, wanted)
        negative = int(np.count_nonzero(values < -1e-14 * np.abs(values).max()))
        needed = max(_LOOK, negative + _BEYOND) if corrected else negative + 1
        if needed <= len(values) or len(values) == matrix.nodes or negative >= most:
            break
        wanted = 2 * wanted + 1
    values = values[:needed]
    gaps = np.flatnonzero(_GAP * values[:-1] <= values[1:]) + 1
    return max(negative, int(gaps.max(initial=0)) if corrected else 0), converged


def _lowest_eigenvalues(matrix: Matrix, r: float, wanted: int) -> tuple[np.ndarray, bool]:
    runner = matrix.runner
    if exact.is_small(matrix.nodes, wanted):
        values = runner.call(_all_values, matrix.unplaced().blocks, r, matrix.unit)
        return runner.gather(values), True
    # At radius 0 the operator's scale is undefined, and any tiny radius gives the same H.
    r = max(r, 1e-6)
    mean_strength = (matrix.positive_weight + matrix.negative_weight) * matrix.unit / matrix.nodes
    operator = _NegatedHessian(matrix, radius=r, top=r**2 + 1 + mean_strength)
    spectrum, _ = block_krylov(operator, Request(wanted, tolerance=2e-3, signed=True))
    return operator.top - spectrum.values * r * matrix.unit, spectrum.converged


def _all_values(blocks: Sequence[Block], r: float, unit: float) -> np.ndarray:
    dense = exact.as_dense(blocks) * unit
    return np.linalg.eigvalsh(np.diag(dense.sum(axis=1) + r**2 - 1) - r * dense)
