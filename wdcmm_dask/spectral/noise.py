"""How large an eigenvalue noise alone would give."""

from collections.abc import Sequence

import numpy as np

from wdcmm_dask.graph.block import Block
from wdcmm_dask.kernels.variance import row_squares
from wdcmm_dask.runner import Parts
from wdcmm_dask.spectral.operators import Adjacency


def row_variances(operator: Adjacency) -> Parts:
    """Σ_j M(i, j)² for each row i."""
    matrix, runner = operator.matrix, operator.runner
    whole = runner.replicate(len(matrix.blocks), _whole_scale, operator.scale, matrix.nodes)
    return runner.map(_row_variances, matrix.blocks, whole)


def noise_edge(operator: Adjacency, variances: Parts) -> float:
    """The edge of the semicircle, widened for uneven rows and for sparsity."""
    matrix = operator.matrix
    total, squares = operator.runner.sum(_moments, variances)
    unevenness = min(squares * matrix.linked_nodes / total**2, 1.25)
    sparsity = 1 + 0.5 * matrix.linked_nodes / matrix.nonzeros
    return float(2 * np.sqrt(total / matrix.linked_nodes) * unevenness * sparsity)


def _whole_scale(scale: Sequence[np.ndarray] | None, nodes: int) -> np.ndarray:
    return np.ones(nodes, np.float32) if scale is None else np.concatenate(scale)


def _row_variances(block: Block, scale: np.ndarray) -> np.ndarray:
    out = np.empty(block.rows)
    row_squares(*block.arrays, scale, out)
    return out * scale[block.start : block.start + block.rows].astype(np.float64) ** 2


def _moments(variances: np.ndarray) -> np.ndarray:
    return np.array([variances.sum(), variances @ variances])
