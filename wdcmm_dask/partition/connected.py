"""Splitting communities into the parts that their own positive edges hold together."""

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.components import alone, united
from wdcmm_dask.graph.labels import compacted
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.labels import spanning_links


def connected_parts(matrix: Matrix, labels: Parts) -> tuple[Parts, int]:
    """Return each node's connected part, and how many there are.

    Two edges of each node join most of a community; a second look finds what they missed.
    """
    runner, sets, around = matrix.runner, alone(matrix), matrix.neighbour_values(labels)
    for most in (2, matrix.nodes):
        links = runner.map(_links, matrix.blocks, around, matrix.neighbour_values(sets), most=most)
        sets = united(matrix, sets, links)
    return compacted(runner, sets, matrix.nodes)


def _links(block: Block, labels: np.ndarray, sets: np.ndarray, most: int) -> np.ndarray:
    return spanning_links(*block.arrays, block.offset, labels, sets, most).copy()
