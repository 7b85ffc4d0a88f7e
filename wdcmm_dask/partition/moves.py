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
from wdcmm_dask.graph.neighbours import Changes
from wdcmm_dask.kernels import moves as kernels
from wdcmm_dask.kernels.labels import add_by_label, compact, internal_weights
from wdcmm_dask.kernels.simd import aligned_empty
from wdcmm_dask.partition.objective import Objective

#: Rounds end once fewer than this part of the nodes move in one.
_SETTLED = 0.002
#: Neighbours that move at once blur the weights inside; after this many moves they are measured.
_BLURRED = 0.03
_NOWHERE = np.empty(0, np.int32)


@dataclass(frozen=True, eq=False)
class _State:
    """What all blocks must agree on, besides the labels."""

    totals: np.ndarray
    objective: np.ndarray
    active: np.ndarray
    #: The moves of this round so far.
    moved: int = 0

    def __sizeof__(self) -> int:
        return self.totals.nbytes + self.active.nbytes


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
    labels = compacted(labels)
    inside = [_inside(block, labels)] if objective.resolution is None else None
    state = _measured(None, labels, [degrees], inside, objective.factors(level))
    active, used = state.active, len(state.totals)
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

    def measured(state: Ref, labels: Ref) -> tuple[Parts, Parts]:
        around, is_map = level.neighbour_values(labels), objective.resolution is None
        inside = runner.map(_inside, level.blocks, around) if is_map else None
        states = runner.replicate(count, _measured, state, labels, level.degrees, inside, factors)
        return around, states

    def whole(around: Parts) -> Ref:
        return runner.call(_compacted_parts, runner.map(Block.of_rows, level.blocks, around))

    (around, states), blurred = measured(None, runner.call(compacted, labels)), 0
    groups = level.neighbour_values(within)
    for number, round_seed in enumerate(range(seed, seed + rounds), 1):
        runner.announce(f"{level.nodes:,} nodes, round {number}")
        if blurred > _BLURRED * level.nodes:
            (around, states), blurred = measured(states[0], whole(around)), 0
        for turn in range(kernels.TURNS):
            when = turn, round_seed
            parts = level.blocks, level.degrees, around, groups, states
            moves = runner.map(_choose, *parts, when=when)
            around = level.neighbour_values(runner.call(_changes, states[0], moves), held=around)
            states = runner.update(states, _applied, moves, when)
        del moves, parts
        blurred += (moved := runner.gather(runner.call(getattr, states[0], "moved")))
        if moved <= _SETTLED * level.nodes:
            break
    return whole(around)


def compacted(labels: np.ndarray) -> np.ndarray:
    """Numbered from 0, in the order of their first nodes."""
    return compact(labels, int(labels.max()) + 1)[0]


def _compacted_parts(parts: Sequence[np.ndarray]) -> np.ndarray:
    return compacted(np.concatenate(parts))


def _inside(block: Block, labels: np.ndarray) -> np.ndarray:
    return internal_weights(*block.arrays, block.start, labels)[:1].copy()


def _measured(
    before: _State | None,
    labels: np.ndarray,
    degrees: Sequence[np.ndarray],
    inside: Sequence[np.ndarray] | None,
    factors: np.ndarray,
) -> _State:
    """From compact labels. Without a state `before`, every node is to be looked at."""
    active = np.full(len(labels) // 64 + 1, ~np.uint64(0)) if before is None else before.active
    sizes = np.bincount(labels)
    totals, start = _with_room(np.empty((0, 4)), len(sizes)), 0
    for at, part in enumerate(degrees):
        own = labels[start : (start := start + part.shape[1])]
        add_by_label(own, part, totals, kernels.POSITIVE)
        if inside is not None:
            add_by_label(own, inside[at], totals, kernels.INSIDE)
    totals[:, kernels.SIZE] = sizes
    exits = totals[:, kernels.POSITIVE].sum() - totals[:, kernels.INSIDE].sum()
    return _State(totals, np.append(factors, exits), active)


def _with_room(totals: np.ndarray, more: int) -> np.ndarray:
    out = aligned_empty(len(totals) + more, 4, np.float64)
    out[: len(totals)], out[len(totals) :] = totals, 0
    return out


def _choose(
    block: Block,
    degrees: np.ndarray,
    labels: np.ndarray,
    within: np.ndarray,
    state: _State,
    when: tuple[int, int],
) -> _Moves:
    rows = kernels.rows_in_turn(state.active, block.start, block.rows, *when)
    woken = np.zeros_like(state.active)
    moves, carried, _ = kernels.choose_moves(
        *block.arrays,
        block.start,
        degrees,
        rows,
        labels,
        within,
        state.totals,
        state.objective,
        when[1],
        0,
        woken,
    )
    words = np.flatnonzero(woken).astype(np.uint32)
    return _Moves(moves.copy(), carried.copy(), words, woken[words])


def _changes(state: _State, parts: Sequence[_Moves]) -> Changes:
    nodes, targets = (np.concatenate([part.moves[:, at] for part in parts]) for at in (0, 1))
    alone = np.flatnonzero(targets == kernels.ALONE)
    targets[alone] = len(state.totals) + np.arange(len(alone))
    return Changes(nodes, targets)


def _applied(state: _State, parts: Sequence[_Moves], when: tuple[int, int]) -> _State:
    alone = sum(int(np.count_nonzero(part.moves[:, 1] == kernels.ALONE)) for part in parts)
    totals, used = _with_room(state.totals, alone), len(state.totals)
    objective, active = state.objective.copy(), state.active.copy()
    kernels.end_turn(active, *when)
    for part in parts:
        used = kernels.apply_moves(part.moves, part.carried, totals, objective, used)
        active[part.words] |= part.bits
    moved = state.moved * (when[0] > 0) + sum(len(part.moves) for part in parts)
    return _State(totals, objective, active, moved)
