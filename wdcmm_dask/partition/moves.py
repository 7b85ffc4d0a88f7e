"""Rounds of moves on a small level, inside one task. Each node sees every move before it."""

import numpy as np

from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.graph.subset import EVERY, no_bits
from wdcmm_dask.kernels import moves as kernels
from wdcmm_dask.kernels.labels import add_by_label, compact, internal_weights
from wdcmm_dask.kernels.simd import aligned_empty
from wdcmm_dask.partition.objective import Objective

#: Rounds on the workers end once fewer than this part of the nodes move in one. In one task they
#: cost less, and go on to a tenth of that.
SETTLED = 0.002
NOWHERE = np.empty(0, np.int32)


def move_one_by_one(
    level: Matrix,
    objective: Objective,
    labels: np.ndarray,
    rounds: int,
    seed: int,
    within: np.ndarray = NOWHERE,
) -> np.ndarray:
    """On a level of one block. The labels come back compact."""
    block: Block = level.blocks[0]
    degrees = level.degrees[0]
    labels, olds = compact(labels, int(labels.max()) + 1)
    totals, used = zero_totals(len(olds) + 16 + block.rows // 8), len(olds)
    add_by_label(labels, node_totals(block, degrees, labels, objective), totals, 0)
    factors, active = np.append(objective.factors(level), exits_of(totals)), ~no_bits(block.rows)
    for round_seed in range(seed, seed + rounds):
        moved = 0
        for turn in range(kernels.TURNS):
            rows = kernels.rows_in_turn(active, 0, block.rows, turn, round_seed)
            kernels.end_turn(active, turn, round_seed)
            moves, _, used = kernels.choose_moves(
                *block.arrays,
                0,
                0,
                degrees,
                rows,
                labels,
                within,
                totals,
                (EVERY.bits, EVERY.ranks),
                factors,
                round_seed,
                used,
                active,
            )
            moved += len(moves)
        if moved <= SETTLED * block.rows / 10:
            break
    return compact(labels, used)[0]


def node_totals(
    block: Block, degrees: np.ndarray, labels: np.ndarray, objective: Objective
) -> np.ndarray:
    """What each node adds to its community's totals. Only the map equation needs the inside."""
    own = np.zeros((4, block.rows))
    own[: kernels.INSIDE], own[kernels.SIZE] = degrees, 1
    if objective.resolution is None:
        own[kernels.INSIDE] = internal_weights(*block.arrays, block.offset, labels)[0]
    return own


def exits_of(totals: np.ndarray) -> float:
    return float(totals[:, kernels.POSITIVE].sum() - totals[:, kernels.INSIDE].sum())


def zero_totals(rows: int) -> np.ndarray:
    totals = aligned_empty(rows, 4, np.float64)
    totals.fill(0)
    return totals
