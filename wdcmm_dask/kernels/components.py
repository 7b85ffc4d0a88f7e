"""Union-find over node numbers."""

import numpy as np

from wdcmm_dask.kernels.bitset import has, rank_of
from wdcmm_dask.kernels.jit import helper, kernel
from wdcmm_dask.kernels.primitives import empty, larger, smaller


@helper
def _root(parent: np.ndarray, node: np.uint32) -> np.uint32:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def unite(parent: np.ndarray, links: np.ndarray) -> None:
    """Join the two ends of each link. A set's root is its least node."""
    for at in range(len(links)):
        one, other = _root(parent, links[at, 0]), _root(parent, links[at, 1])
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
    indptr: np.ndarray, indices: np.ndarray, start: int, labels: np.ndarray, skipped: int
) -> np.ndarray:
    """Return the pairs of different labels that edges join, from rows not labelled `skipped`."""
    links = empty((len(indices), 2), np.int32)
    count = 0
    for row in range(len(indptr) - 1):
        own = previous = labels[start + row]
        if own == skipped:
            continue
        for at in range(indptr[row], indptr[row + 1]):
            other = labels[indices[at]]
            if other != own and other != previous:
                links[count, 0], links[count, 1] = own, other
                count += 1
                previous = other
    return links[:count]
