"""Connected components, in about one look at the edges.

A few neighbours of each node already join most of a large component. Only the rows outside
the largest set then have their edges read (the idea of Sutton, Ben-Nun and Barak's Afforest).
"""

from collections.abc import Sequence

import numpy as np

from wdcmm_dask.engine.runner import Ref
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.components import crossing_links, flatten, unite

#: A component is tiny if it has fewer nodes than this part of the largest; or under a tenth,
#: and only a few.
TINY, _FEW_NODES = 0.01, 10


def component_labels(matrix: Matrix) -> Ref:
    """For every node, the least node of its component, as one uint32 array on a worker."""
    runner = matrix.runner
    rough = runner.call(_join_sampled, runner.map(_sample_links, matrix.blocks), matrix.nodes)
    parts, largest = (matrix.blocks, matrix.neighbour_values(rough)), runner.call(_largest, rough)
    return runner.call(joined, rough, runner.map(_remaining_links, *parts, largest=largest))


def _sample_links(block: Block) -> np.ndarray:
    rows = np.flatnonzero(np.diff(block.indptr))
    first, end = block.indptr[rows], block.indptr[rows + 1]
    links = np.empty((len(rows), 2, 2), np.uint32)
    links[:, :, 0] = (rows + block.start)[:, None]
    links[:, 0, 1] = block.indices[first]
    links[:, 1, 1] = block.indices[(first + end) // 2]
    return links.reshape(-1, 2)


def _join_sampled(links: Sequence[np.ndarray], nodes: int) -> np.ndarray:
    return joined(np.arange(nodes, dtype=np.uint32), links)


def _largest(labels: np.ndarray) -> int:
    values, counts = np.unique(labels[:: 1 + len(labels) // 1024], return_counts=True)
    return int(values[counts.argmax()])


def _remaining_links(block: Block, labels: np.ndarray, largest: int) -> np.ndarray:
    links = crossing_links(block.indptr, block.indices, block.start, labels, largest)
    return np.unique(links.view(np.uint64)).view(np.uint32).reshape(-1, 2)


def joined(parent: np.ndarray, links: Sequence[np.ndarray]) -> np.ndarray:
    """Each node's least node of its set, once the links have united the sets of `parent`."""
    parent = parent.copy()
    for some in links:
        unite(parent, some)
    flatten(parent)
    return parent


def without_tiny(labels: np.ndarray) -> np.ndarray:
    """The labels, with −1 for a component that is too small to be given a community."""
    sizes = np.bincount(labels)
    largest = sizes.max()
    least = max(TINY * largest, min(_FEW_NODES, largest / 10), min(2, largest))
    return np.where(sizes[labels] >= least, labels.astype(np.int64), -1)
