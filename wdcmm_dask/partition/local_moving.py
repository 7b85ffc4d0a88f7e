"""Local moving: the start that it begins from, and its rounds on a level that one task holds."""

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.bitset import Bitset
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.labels import NO_LABELS
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.hashing import uniform_rows
from wdcmm_dask.kernels.labels import compact, internal_weights
from wdcmm_dask.kernels.local_moving import best_neighbours, move_nodes
from wdcmm_dask.partition.objective import Objective

#: Up to this many nodes stay in the CPU's cache in any order, and so are visited in a random one.
_CACHED_NODES = 50_000


def move_one_by_one(
    level: Matrix,
    objective: Objective,
    labels: np.ndarray,
    rounds: int,
    seed: int,
    within: np.ndarray = NO_LABELS,
    settled: float = 0.0002,
) -> np.ndarray:
    """Return compact labels. Rounds end once at most the part `settled` of the nodes move."""
    block: Block = level.blocks[0]
    (degrees,) = level.degrees
    labels, insides = compact(labels, int(labels.max()) + 1)[0], np.empty(0)
    if objective.resolution is None:
        insides = internal_weights(block.csr, labels)[0]
    order = np.arange(block.rows, dtype=np.uint32)
    if block.rows <= _CACHED_NODES:
        np.random.default_rng(seed).shuffle(order)
    limits = seed, rounds, settled * block.rows
    factors = objective.factors(level)
    bound = move_nodes(block.csr, degrees, insides, order, labels, within, factors, *limits)
    return compact(labels, bound)[0]


def minhash_labels(matrix: Matrix, seed: int) -> Parts:
    """Return labels in which each node has joined a neighbour, picked as in MinHash.

    Nodes with the same neighbours tend to pick the same one. This costs one pass, and from single
    nodes the moves would take two rounds to come as far.
    """
    runner, halos = matrix.runner, matrix.halos or [None] * len(matrix.blocks)
    priorities = runner.map(_priorities, matrix.blocks, seed=seed)
    return runner.map(_picks, matrix.blocks, matrix.neighbour_values(priorities), halos)


def _priorities(block: Block, seed: int) -> np.ndarray:
    return uniform_rows(block.nodes, 1, seed).ravel()


def _picks(block: Block, priorities: np.ndarray, halo: Bitset | None) -> np.ndarray:
    columns = best_neighbours(block.csr, priorities)
    return (columns if halo is None else halo.members()[columns]).view(np.int32)
