"""A random walk that never leaves a community."""

import numpy as np

from wdcmm_dask.kernels.jit import kernel
from wdcmm_dask.kernels.primitives import larger
from wdcmm_dask.kernels.simd import kept_if, prefetch, upcoming
from wdcmm_dask.kernels.weights import CSR, weight_at

#: The part of a value that stays put, so that the two sides of a bipartite graph do not swap.
_LAZY = np.float32(0.2)
#: Values that walk at once. With the label, they fill a quarter of a cache line.
WALKS = 3


@kernel
def walk_inside(csr: CSR, labels: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """Average each value over the node's own community, by the positive edges.

    `labels` and `values` are two views of one array, with a row for each node: its label, then its
    values. So a neighbour is one trip to memory. `out` has the weight inside in the label's place.
    """
    indptr, indices, weights, offset = csr
    zero = np.float32(0)
    for row in range(len(indptr) - 1):
        label, inside = labels[offset + row, 0], zero
        first = second = third = zero
        for at in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            prefetch(labels, (upcoming(indices, at), 0))
            other = indices[at]
            weight = kept_if(labels[other, 0] == label, larger(weight_at(weights, at), zero))
            first += weight * values[other, 1]
            second += weight * values[other, 2]
            third += weight * values[other, 3]
            inside += weight
        out[row, 0] = inside
        for walk, total in enumerate((first, second, third), 1):
            own = values[offset + row, walk]
            out[row, walk] = _LAZY * own + (1 - _LAZY) * total / inside if inside else own
