"""Rounds of moves on one level.

On a small level, each node sees every move before it. On a large one, a quarter of the nodes
choose at a time, on the same frozen state, and only their moves travel (Hamann, Strasser, Wagner
and Zeitz, 2018). Which is used depends on the level's size alone, so the layout has no say.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wdcmm_dask.engine.runner import Parts, Ref
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels import moves as kernels
from wdcmm_dask.kernels.labels import add_by_label, compact, weight_at_home
from wdcmm_dask.kernels.simd import aligned_empty
from wdcmm_dask.partition.objective import Objective

#: Rounds end once fewer than this part of the nodes move in one.
_SETTLED = 0.002
#: Neighbours that move at once blur the weights inside; after this many moves they are measured.
_BLURRED = 0.03
_NOWHERE = np.empty(0, np.int32)


@dataclass(frozen=True, eq=False)
class _State:
    labels: np.ndarray
    totals: np.ndarray
    objective: np.ndarray
    active: np.ndarray
    #: The moves of this round so far.
    moved: int = 0

    def __sizeof__(self) -> int:
        return self.labels.nbytes + self.totals.nbytes


@dataclass(frozen=True, eq=False)
class _Moves:
    moves: np.ndarray
    carried: np.ndarray
    #: The words of the bitmap of nodes to look at again that are not empty, and their bits.
    words: np.ndarray
    bits: np.ndarray

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in vars(self).values())


def move_one_by_one(
    level: Matrix,
    objective: Objective,
    labels: np.ndarray,
    rounds: int,
    seed: int,
    within: np.ndarray = _NOWHERE,
) -> np.ndarray:
    """Inside one task, on a level of one block. The labels come back compact."""
    block: Block = level.blocks[0]
    degrees = level.degrees[0]
    inside = [_inside(block, labels)] if objective.resolution is None else None
    state = _measured(labels, [degrees], inside, objective.factors(level))
    labels, active, used = state.labels, state.active, len(state.totals)
    totals = _with_room(state.totals, 16 + block.rows // 8)
    for round_seed in range(seed, seed + rounds):
        moved = 0
        for turn in range(kernels.TURNS):
            rows = kernels.rows_in_turn(active, 0, block.rows, turn, round_seed)
            kernels.end_turn(active, turn, round_seed)
            moves, _, used = kernels.choose_moves(
                *block.arrays,
                0,
                degrees,
                rows,
                labels,
                within,
                totals,
                state.objective,
                round_seed,
                used,
                active,
            )
            moved += len(moves)
        if moved <= _SETTLED * block.rows / 10:
            break
    return compact(labels, used)[0]


def move_together(
    level: Matrix, objective: Objective, labels: Ref, rounds: int, seed: int, within: Ref = _NOWHERE
) -> Ref:
    """On the workers. `labels` and the compact labels that come back are whole arrays there."""
    runner, count, factors = level.runner, len(level.blocks), objective.factors(level)

    def measured(source: Ref) -> Parts:
        is_map = objective.resolution is None
        inside = runner.map(_inside, level.blocks, source=source) if is_map else None
        return runner.replicate(count, _measured, source, level.degrees, inside, factors)

    states, blurred = measured(labels), 0
    for number, round_seed in enumerate(range(seed, seed + rounds), 1):
        runner.announce(f"{level.nodes:,} nodes, round {number}")
        if blurred > _BLURRED * level.nodes:
            states, blurred = measured(states[0]), 0
        for turn in range(kernels.TURNS):
            when = turn, round_seed
            moves = runner.map(
                _choose, level.blocks, level.degrees, states, within=within, when=when
            )
            states = runner.update(states, _applied, moves, when)
        del moves
        blurred += (moved := runner.gather(runner.call(getattr, states[0], "moved")))
        if moved <= _SETTLED * level.nodes:
            break
    return runner.call(_compact_labels, states[0])


def _inside(block: Block, source: np.ndarray | _State) -> np.ndarray:
    labels = source.labels if isinstance(source, _State) else source
    return weight_at_home(*block.arrays, block.start, labels)[:1].copy()


def _measured(
    source: np.ndarray | _State,
    degrees: Sequence[np.ndarray],
    inside: Sequence[np.ndarray] | None,
    factors: np.ndarray,
) -> _State:
    """From labels, of which every node is to be looked at; or anew from a state."""
    if isinstance(source, _State):
        labels, active = source.labels, source.active
    else:
        labels, active = source, np.full(len(source) // 64 + 1, ~np.uint64(0))
    labels, olds = compact(labels, int(labels.max()) + 1)
    totals, start = _with_room(np.empty((0, 4)), len(olds)), 0
    for at, part in enumerate(degrees):
        own = labels[start : (start := start + part.shape[1])]
        add_by_label(own, part, totals, kernels.POSITIVE)
        if inside is not None:
            add_by_label(own, inside[at], totals, kernels.INSIDE)
    totals[:, kernels.SIZE] = np.bincount(labels)
    exits = totals[:, kernels.POSITIVE].sum() - totals[:, kernels.INSIDE].sum()
    return _State(labels, totals, np.append(factors, exits), active)


def _with_room(totals: np.ndarray, more: int) -> np.ndarray:
    out = aligned_empty(len(totals) + more, 4, np.float64)
    out[: len(totals)], out[len(totals) :] = totals, 0
    return out


def _choose(
    block: Block, degrees: np.ndarray, state: _State, within: np.ndarray, when: tuple[int, int]
) -> _Moves:
    rows = kernels.rows_in_turn(state.active, block.start, block.rows, *when)
    woken = np.zeros_like(state.active)
    moves, carried, _ = kernels.choose_moves(
        *block.arrays,
        block.start,
        degrees,
        rows,
        state.labels,
        within,
        state.totals,
        state.objective,
        when[1],
        0,
        woken,
    )
    words = np.flatnonzero(woken).astype(np.uint32)
    return _Moves(moves.copy(), carried.copy(), words, woken[words])


def _applied(state: _State, parts: Sequence[_Moves], when: tuple[int, int]) -> _State:
    alone = sum(int(np.count_nonzero(part.moves[:, 1] == kernels.ALONE)) for part in parts)
    labels, totals, used = state.labels.copy(), _with_room(state.totals, alone), len(state.totals)
    objective, active = state.objective.copy(), state.active.copy()
    kernels.end_turn(active, *when)
    for part in parts:
        used = kernels.apply_moves(part.moves, part.carried, labels, totals, objective, used)
        active[part.words] |= part.bits
    moved = state.moved * (when[0] > 0) + sum(len(part.moves) for part in parts)
    return _State(labels, totals, objective, active, moved)


def _compact_labels(state: _State) -> np.ndarray:
    return compact(state.labels, len(state.totals))[0]
