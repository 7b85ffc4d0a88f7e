"""The diagonal S of the normalised matrix S A S.

Scaling a node's row and column only changes its θ, so the model holds for any S. This one
keeps hubs, heavy edges and stray components from capturing the eigenvectors.
"""

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.components import TINY, Components
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.spectral.noise import squared_rows
from wdcmm_dask.spectral.operators import Adjacency

#: Rows whose squares exceed the mean by more than this factor are damped towards it.
_HEAVY_ROW = 2.5
#: Each degree is raised by the mean degree, but by no more than this many edges' weight:
#: that is enough to quiet the nodes with few edges, and more would drown small communities.
_PRIOR_EDGES = 20
_MAX_ROUNDS = 7


def normalise(matrix: Matrix, components: Components) -> tuple[Adjacency, Parts]:
    """Return the operator S A S, and its rows' sums of squares."""
    runner = matrix.runner
    sources, others = matrix.linked_sources, matrix.linked_nodes - matrix.linked_sources
    counts = np.array([2 * sources, 2 * others] if sources else [others])
    weight = matrix.positive_weight + matrix.negative_weight
    # Each side has its own mean degree.
    priors = weight / counts * min(1, _PRIOR_EDGES * counts.max() / matrix.nonzeros)
    kept = runner.map(_in_large_component, components.labels, sizes=components.sizes)
    scale = runner.map(_regularised_scale, matrix.blocks, matrix.degrees, kept, priors=priors)
    for rounds_left in range(_MAX_ROUNDS, -1, -1):
        squares = squared_rows(Adjacency(matrix, scale))
        # The side with fewer nodes has the heavier rows, and no scaling can change that.
        extents = runner.collect(_summarise_squares, squares, matrix.blocks)
        totals, rows, peaks = np.transpose(extents, (2, 0, 1))
        caps = _HEAVY_ROW * sum(totals) / np.maximum(sum(rows), 1)
        if (peaks.max(axis=0) <= 1.2 * caps).all() or not rounds_left:
            break
        scale = runner.map(_damp, scale, squares, matrix.blocks, caps=caps)
    return Adjacency(matrix, scale), squares


def _in_large_component(labels: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return (sizes >= TINY * sizes.max())[labels]


def _regularised_scale(
    block: Block, degrees: np.ndarray, kept: np.ndarray, priors: np.ndarray
) -> np.ndarray:
    prior = priors[0 if block.sides is None else block.sides]
    return (kept / np.sqrt(degrees[0] + degrees[1] + prior)).astype(np.float32)


def _summarise_squares(squares: np.ndarray, block: Block) -> np.ndarray:
    return np.array([[s.sum(), np.count_nonzero(s), s.max()] for s in block.by_side(squares)])


def _damp(scale: np.ndarray, squares: np.ndarray, block: Block, caps: np.ndarray) -> np.ndarray:
    cap = caps[0 if block.sides is None else block.sides]
    # A hub needs the power 1/2, and an edge whose two ends are both damped needs 1/4.
    return (scale * (cap / np.maximum(squares, cap)) ** 0.35).astype(np.float32)
