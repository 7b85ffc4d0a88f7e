"""Union-find over node numbers."""

import numpy as np

from wdcmm_dask.kernels.bitset import has, rank_of
from wdcmm_dask.kernels.jit import helper, kernel
from wdcmm_dask.kernels.primitives import empty, larger, smaller
from wdcmm_dask.kernels.simd import prefetch, upcoming
from wdcmm_dask.kernels.weights import CSR, weight_at


@helper
def root_of(parent: np.ndarray, node: np.uint32) -> np.uint32:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def unite(parent: np.ndarray, links: np.ndarray) -> None:
    """Join the two ends of each link. A set's root is its least node."""
    for at in range(len(links)):
        one, other = root_of(parent, links[at, 0]), root_of(parent, links[at, 1])
        parent[larger(one, other)] = smaller(one, other)


@kernel
def flatten(parent: np.ndarray) -> None:
    """Point every node at its root; one sweep does, since parents come before children."""
    for node in range(len(parent)):
        parent[node] = parent[parent[node]]


@kernel
def redirected(
    sets: np.ndarray, bits: np.ndarray, ranks: np.ndarray, least: np.ndarray
) -> np.ndarray:
    """Return `sets`, with each member of the bitset replaced by its entry of `least`."""
    out = empty(len(sets), np.int32)
    for at in range(len(sets)):
        out[at] = (
            np.int32(least[rank_of(bits, ranks, sets[at])]) if has(bits, sets[at]) else sets[at]
        )
    return out


@kernel
def crossing_links(
    csr: CSR, labels: np.ndarray, sets: np.ndarray, skipped: int, most: int
) -> np.ndarray:
    """Return the pairs of different `sets` that edges join: up to `most` from each row that is
    outside the set `skipped`. Unless `labels` is empty, only positive edges within a label count.
    """
    indptr, indices, weights, offset = csr
    links, count = empty((smaller(len(indices), most * (len(indptr) - 1)), 2), np.int32), 0
    first_read = labels if len(labels) else sets
    for row in range(len(indptr) - 1):
        own = previous = sets[offset + row]
        if own == skipped:
            continue
        label, end = first_read[offset + row], count + most
        for at in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            prefetch(first_read, (upcoming(indices, at),))
            if not len(labels) or (labels[indices[at]] == label and weight_at(weights, at) > 0):
                other = sets[indices[at]]
                if other != own and other != previous:
                    links[count, 0], links[count, 1], previous = own, other, other
                    count += 1
                    if count == end:
                        break
    return links[:count]
