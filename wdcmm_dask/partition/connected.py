"""Splitting communities into the parts that their own positive edges hold together."""

import numpy as np

from wdcmm_dask.engine.runner import Ref
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.components import joined
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.labels import compact, spanning_links


def connected_parts(matrix: Matrix, labels: Ref) -> Ref:
    """Two edges of each node join most of a community; a second look finds what they missed."""
    runner = matrix.runner
    sets = runner.call(np.arange, matrix.nodes, dtype=np.uint32)
    for most in (2, matrix.nodes):
        parts = matrix.blocks, matrix.neighbour_values(labels), matrix.neighbour_values(sets)
        sets = runner.call(joined, sets, runner.map(_links, *parts, most=most))
    return runner.call(_as_labels, sets)


def _links(block: Block, labels: np.ndarray, sets: np.ndarray, most: int) -> np.ndarray:
    return spanning_links(*block.arrays, block.start, labels, sets, most).copy()


def _as_labels(sets: np.ndarray) -> np.ndarray:
    return compact(sets.view(np.int32), len(sets))[0]
