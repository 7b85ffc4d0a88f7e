"""For each node that `expand` lists, find the seeds from which most short paths lead to it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.graph.random_walk import STEPS
from wdcmm_dask.graph.seeds import Seeds

_MOST_NAMED = 3
#: Each further step of a path counts for this part, so that a direct tie comes first.
_DAMPING = 0.1


def find_nearest_seeds(
    matrix: Matrix, seeds: Seeds, groups: np.ndarray, numbers: np.ndarray, is_inside: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the offsets and the items of a list of seeds for each pair of a group and a node.

    `groups` is in ascending order. One task gets the edges of the seeds, and of the listed
    nodes that are inside their group's region.
    """
    runner, wanted = matrix.runner, np.union1d(numbers, seeds.numbers)
    rows = runner.map(_positive_rows, matrix.unplaced().blocks, numbers=wanted, size=matrix.nodes)
    arguments = wanted, seeds.numbers, seeds.groups, numbers, groups, is_inside
    return runner.gather(runner.call(_nearest_by_group, rows, *arguments))


def _positive_rows(block: Block, numbers: np.ndarray, size: int) -> Any:
    from scipy.sparse import csr_array

    whole = csr_array(
        (block.weights, block.indices.view(np.int32), block.indptr), (block.rows, size)
    )
    return whole[block.own(numbers)].maximum(0)


def _nearest_by_group(
    parts: Sequence[Any],
    wanted: np.ndarray,
    seeds: np.ndarray,
    seed_groups: np.ndarray,
    listed: np.ndarray,
    listed_groups: np.ndarray,
    is_inside: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    from scipy.sparse import vstack

    rows, lengths, items = vstack(parts, "csr"), [[0]], [seeds[:0]]
    for group in np.unique(listed_groups):
        own = seeds[seed_groups == group]
        nodes = np.concatenate([own, listed[listed_groups == group]])
        has_edges = np.append(np.ones(len(own), bool), is_inside[listed_groups == group])
        edges = rows[np.searchsorted(wanted, nodes)].tocoo()
        edges.data *= has_edges[edges.row]
        edges.eliminate_zeros()
        closeness = _walk_from_each(edges, nodes, len(own))
        lengths.append(np.diff(closeness.indptr))
        items.append(own[closeness.indices])
    return np.concatenate(lengths).cumsum(), np.concatenate(items)


def _walk_from_each(rows: Any, nodes: np.ndarray, seeds: int) -> Any:
    """Return how much reaches each listed node from its nearest seeds, which lead the `nodes`."""
    from scipy.sparse import csr_array

    _, places = np.unique(np.concatenate([nodes, rows.col]), return_inverse=True)
    size, own = places.max() + 1, places[: len(nodes)]
    steps = csr_array(
        (rows.data.astype(float), (own[rows.row], places[len(nodes) :])), (size, size)
    )
    steps = steps.maximum(steps.T)
    steps.data *= _DAMPING / steps.sum(axis=0)[steps.indices]
    reached = starts = csr_array((np.ones(seeds), (own[:seeds], np.arange(seeds))), (size, seeds))
    for _ in range(STEPS):
        reached = _largest_in_rows(starts + steps @ reached)
    return _largest_in_rows(reached[own[seeds:]])


def _largest_in_rows(matrix: Any) -> Any:
    """Return a CSR array with the few largest entries of each row, in descending order."""
    lengths = np.diff(matrix.indptr)
    rows = np.repeat(np.arange(len(lengths)), lengths)
    order = np.lexsort((matrix.indices, -matrix.data.astype(np.float32), rows))
    kept = order[np.arange(len(rows)) - matrix.indptr[rows] < _MOST_NAMED]
    indptr = np.append(0, np.minimum(lengths, _MOST_NAMED).cumsum())
    return type(matrix)((matrix.data[kept], matrix.indices[kept], indptr), matrix.shape)
