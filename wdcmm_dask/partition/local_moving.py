"""Rounds of moves on a level that one task holds."""

import numpy as np

from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.labels import compact, internal_weights
from wdcmm_dask.kernels.local_moving import move_nodes
from wdcmm_dask.partition.objective import Objective

#: Up to this many nodes stay in the CPU's cache in any order, and so are visited in a random one.
_CACHED_NODES = 50_000
NOWHERE = np.empty(0, np.int32)


def move_one_by_one(
    level: Matrix,
    objective: Objective,
    labels: np.ndarray,
    rounds: int,
    seed: int,
    within: np.ndarray = NOWHERE,
    settled: float = 0.0002,
) -> np.ndarray:
    """Return compact labels. Rounds end once at most the part `settled` of the nodes move."""
    block: Block = level.blocks[0]
    (degrees,) = level.degrees
    labels, insides = compact(labels, int(labels.max()) + 1)[0], np.empty(0)
    if objective.resolution is None:
        insides = internal_weights(*block.arrays, 0, labels)[0]
    order = np.arange(block.rows, dtype=np.uint32)
    if block.rows <= _CACHED_NODES:
        np.random.default_rng(seed).shuffle(order)
    limits = seed, rounds, settled * block.rows
    factors = objective.factors(level)
    bound = move_nodes(*block.arrays, degrees, insides, order, labels, within, factors, *limits)
    return compact(labels, bound)[0]
