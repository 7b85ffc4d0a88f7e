"""A start for local moving that costs one pass: each node joins a neighbour, as in MinHash.

Nodes with the same neighbours tend to pick the same one. From single nodes, the moves would take
two rounds to come as far.
"""

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.bitset import Bitset
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.hashing import uniform_rows
from wdcmm_dask.kernels.local_moving import best_neighbours


def minhash_labels(matrix: Matrix, seed: int) -> Parts:
    """Return, for each node, the number of the node that it picked."""
    runner, halos = matrix.runner, matrix.halos or [None] * len(matrix.blocks)
    priorities = runner.map(_priorities, matrix.blocks, seed=seed)
    return runner.map(_picks, matrix.blocks, matrix.neighbour_values(priorities), halos)


def _priorities(block: Block, seed: int) -> np.ndarray:
    return uniform_rows(block.nodes, 1, seed).ravel()


def _picks(block: Block, priorities: np.ndarray, halo: Bitset | None) -> np.ndarray:
    columns = best_neighbours(*block.arrays, block.offset, priorities)
    return (columns if halo is None else halo.members()[columns]).view(np.int32)
