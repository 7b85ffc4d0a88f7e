"""How much commoner triangles are than chance would make them, from a sample of wedges.

A wedge is a node with two of its neighbours, and is closed if those have an edge. With k like
communities about k times as many are closed as by chance, which costs next to nothing to see.
"""

import numpy as np

from wdcmm_dask.graph.bitset import Bitset
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.hashing import uniform_rows

_WEDGES = 20_000
#: Wedges between hubs, which have a higher chance than this to be closed, say nothing.
_MOST_CHANCE = 0.003
#: This many closed wedges are discounted as chance.
_ACCIDENTS = 10


def triangle_lift(matrix: Matrix, seed: int) -> float:
    """Return a cautious estimate of the closed wedges over those of a graph with no communities."""
    runner, halos = matrix.runner, matrix.halos or [None] * len(matrix.blocks)
    ends = runner.map(_sample, matrix.blocks, halos, part=_WEDGES / matrix.nodes, seed=seed)
    found = runner.map(_look_up, matrix.blocks, halos, ends=runner.call(np.hstack, ends))
    one, other, is_closed = runner.gather(runner.reduce(np.add, found))
    chance = one / matrix.nonzeros * other
    is_telling = chance < _MOST_CHANCE
    return (is_closed[is_telling].sum() - _ACCIDENTS) / (chance[is_telling].sum() + 1)


def _sample(block: Block, halo: Bitset | None, part: float, seed: int) -> np.ndarray:
    """Return the two ends of a random wedge at each of some nodes."""
    counts = np.diff(block.indptr)
    rows = np.flatnonzero((uniform_rows(block.nodes, 1, seed).ravel() < part) & (counts > 1))
    first, step = uniform_rows(block.nodes[rows], 2, seed + 1).T.astype(float)
    first, step = (first * counts[rows]).astype(int), (step * (counts[rows] - 1)).astype(int)
    columns = block.indices[block.indptr[rows] + [first, (first + 1 + step) % counts[rows]]]
    return columns if halo is None else halo.members()[columns]


def _look_up(block: Block, halo: Bitset | None, ends: np.ndarray) -> np.ndarray:
    """Return the neighbours of each end in this block, and whether a first end has the second."""
    found, rows = np.zeros((3, ends.shape[1]), np.int32), ends.astype(np.int64) - block.start
    is_here = (rows >= 0) & (rows < block.rows)
    found[:2][is_here] = np.diff(block.indptr)[rows[is_here]]
    nodes = None if halo is None else halo.members()
    low, high = block.indptr[rows[0, is_here[0]] + [[0], [1]]] - [[0], [1]]
    wanted = ends[1, is_here[0]]

    def neighbours(entries: np.ndarray) -> np.ndarray:
        return block.indices[entries] if nodes is None else nodes[block.indices[entries]]

    while (low < high).any():
        is_before = neighbours(middle := (low + high) // 2) < wanted
        low, high = (
            np.where(is_before, np.minimum(middle + 1, high), low),
            np.where(is_before, high, middle),
        )
    found[2, is_here[0]] = neighbours(low) == wanted
    return found
