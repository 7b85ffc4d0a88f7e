"""Test a very sparse graph against a null model: rewired copies with the same degrees.

In such a graph, naming any community costs more than it saves. It has structure all the same if its
modularity is well above that of the copies.
"""

from dataclasses import replace

import numpy as np

from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.labels import internal_weights
from wdcmm_dask.partition.louvain import partition
from wdcmm_dask.partition.objective import Objective
from wdcmm_dask.selection.candidates import SMALL_NONZEROS

#: The modularity must be `_DEVIATIONS` standard deviations above that of `_COPIES` copies.
_DEVIATIONS, _COPIES = 4, 12


def beats_rewiring(matrix: Matrix, seed: int) -> bool:
    # Below a mean degree of log n, a random graph falls into pieces.
    if matrix.nonzeros > min(matrix.linked_nodes * np.log(matrix.linked_nodes), SMALL_NONZEROS):
        return False
    return bool(matrix.runner.gather(matrix.in_one_task(_beats_copies, seed)))


def _beats_copies(matrix: Matrix, seed: int) -> bool:
    """Return whether the positive edges, without their weights, beat the rewired copies."""
    block, rng = matrix.blocks[0], np.random.default_rng(seed)
    ends = np.array([block.sources, block.indices])[:, block.weights > 0]
    ends = ends[:, block.sides[ends[0]] == 0 if matrix.is_two_sided else ends[0] < ends[1]]
    if not ends.size:
        return False
    axis = 1 if matrix.is_two_sided else None
    copies = (rng.permuted(ends, axis=axis) for _ in range(_COPIES))
    own, *others = (_best_modularity(matrix, each, seed) for each in (ends, *copies))
    return bool(own > np.mean(others) + _DEVIATIONS * max(float(np.std(others, ddof=1)), 0.005))


def _best_modularity(like: Matrix, ends: np.ndarray, seed: int) -> float:
    rows, columns = np.hstack([ends, ends[::-1]])
    indptr = np.append(0, np.bincount(rows, minlength=like.nodes).cumsum())
    weights = np.ones(len(rows), np.float32)
    block = Block(0, indptr, columns[np.argsort(rows, kind="stable")], weights)
    matrix = replace(like, nonzeros=len(rows), positive_weight=len(rows), negative_weight=0)
    matrix = replace(matrix, blocks=[block], degrees=[degrees := block.degrees()])
    (labels,) = partition(matrix, Objective(1.0), seed)
    inside = internal_weights(block.csr, labels)[0].sum() / len(rows)
    return float(inside - ((np.bincount(labels, degrees[0]) / len(rows)) ** 2).sum())
