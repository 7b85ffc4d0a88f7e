"""A random walk that never leaves a community."""

import numpy as np

from wdcmm_dask.kernels.jit import kernel
from wdcmm_dask.kernels.simd import prefetch, upcoming

#: The part of a value that stays put, so that the two sides of a bipartite graph do not swap.
_LAZY = np.float32(0.2)


@kernel
def walk_inside(
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    start: int,
    labels: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    """Average each value over the node's own community, by the positive edges.

    `labels` and `values` are two views of one (nodes, 2) array, whose columns hold them, so that a
    neighbour is one trip to memory. Row i of `out` gets the new value and the weight inside.
    """
    zero = np.float32(0)
    for row in range(len(indptr) - 1):
        home, own, total, inside = labels[start + row, 0], values[start + row, 1], zero, zero
        for at in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            prefetch(labels, (upcoming(indices, at), 0))
            other = indices[at]
            weight = max(weights[at], zero) * np.float32(labels[other, 0] == home)
            total += weight * values[other, 1]
            inside += weight
        out[row, 0] = _LAZY * own + (1 - _LAZY) * total / inside if inside else own
        out[row, 1] = inside
