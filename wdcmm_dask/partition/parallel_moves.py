"""Rounds of moves on a large level, on the workers.

A quarter of the nodes choose at a time, on the same frozen state (Hamann, Strasser, Wagner and
Zeitz, 2018). Each worker takes all others' moves, and keeps the totals of all communities. Where
those would not fit, it owns one range of them: in a turn it then fetches the totals that its nodes
could join, and is sent only the moves that concern it. Moves are applied in the order of their
nodes, so the result does not depend on the number of blocks or workers.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.bitset import EVERY, Bitset, Span, joined, no_bits
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.labels import (
    NO_LABELS,
    Sums,
    add_sums,
    compacted,
    cut,
    even_spans,
    fetched,
    sums_among,
    sums_by_label,
)
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels import parallel_moves as kernels
from wdcmm_dask.kernels.bitset import select_by_rank
from wdcmm_dask.kernels.gains import Factors
from wdcmm_dask.kernels.labels import internal_weights
from wdcmm_dask.kernels.simd import aligned_empty
from wdcmm_dask.partition.objective import Objective

#: Neighbours that move at once make the running weights inside communities drift. They are measured
#: again once the moves exceed this part of the nodes.
_BLURRED = 0.4
#: A worker keeps all totals of up to this many nodes, if it has this many bytes of memory for each.
FEW_NODES, _BYTES_FOR_TOTALS = 8_000_000, 400


@dataclass(frozen=True, eq=False)
class _State:
    """What one worker knows between two turns."""

    halo: Bitset | None
    labels: np.ndarray
    #: The first label of each worker, and this one's place among them. The last owns new labels.
    firsts: list[int]
    owner: int
    totals: np.ndarray
    #: The number of labels so far; and the weight that leaves communities, for the map equation.
    used: int
    exits: float
    #: The nodes to look at again; only the bits of its own count.
    active: np.ndarray
    #: The moves of this round so far.
    moved: int = 0

    @property
    def is_last(self) -> bool:
        return self.owner == len(self.firsts) - 1

    @property
    def span(self) -> tuple[int, int]:
        return self.firsts[self.owner], self.used if self.is_last else self.firsts[self.owner + 1]

    def take(self, rows: np.ndarray, axis: int) -> np.ndarray:
        """Return rows of the totals, so that `fetched` can read a state like an array."""
        return self.totals.take(rows, axis).astype(np.float32)


class _Moves(NamedTuple):
    """The moves of one block, or the part of them that one worker needs."""

    #: (node, target), for the labels; and (node, target, former label) with their weights.
    changes: np.ndarray
    moves: np.ndarray
    carried: np.ndarray
    #: Bitmaps of the nodes to look at again.
    woken: list[np.ndarray]
    #: The whole block's counts of moves and new labels, and its change to the weight that leaves.
    moved: int
    alone: int
    exits: float


def move_together(
    level: Matrix,
    objective: Objective,
    labels: Parts,
    bound: int,
    rounds: int,
    seed: int,
    within: Parts | None = None,
    movable: Parts | None = None,
    settled: float = 0.002,
) -> tuple[Parts, int]:
    """Move nodes from `labels` below `bound`, and return compact labels and their count.

    A node joins only neighbours with its own value of `within`. If only some are `movable`, none
    may start a new community. Rounds end once at most the part `settled` of the nodes move.
    """
    runner, owners, blocks = level.runner, level.owners, len(level.blocks)
    workers, factors, starts = max(owners) + 1, objective.factors(level), level.starts.tolist()
    limit = min(limit or np.inf for _, limit in runner.workers.capacities)
    is_divided = workers > 2 and level.nodes > min(FEW_NODES, limit / _BYTES_FOR_TOTALS)
    # For each worker, the words of a bitmap of nodes that cover each of its blocks.
    words = level.by_worker([slice(low // 64, high // 64 + 1) for low, high in pairwise(starts)])

    def measured(labels: Parts, bound: int, before: Parts) -> Parts:
        labels, count = compacted(runner, labels, bound)
        around = level.neighbour_values(labels)
        sums = runner.map(_sums, level.blocks, level.degrees, around, objective=objective, k=count)
        spans, places, own = even_spans(count, 1), [0] * workers, [sums] * workers
        if is_divided:
            spans, places = even_spans(count, workers), list(range(workers))
            own = runner.exchange(runner.map(cut, sums, spans=spans, among=_among), workers)
        columns = level.halos or [None] * blocks, around, places, before, own
        return runner.map_workers(owners, _first_state, *columns, spans=spans, n=level.nodes)

    def after_turn(states: Parts, when: tuple[int, int]) -> Parts:
        # `when` is the turn within the round, and the round's seed.
        parts = level.blocks, level.degrees, groups, movable or [None] * blocks, states
        if not is_divided:
            moves = runner.map(_choose, *parts, factors=factors, when=when)
            sent = [moves] * workers
            return runner.map_workers(
                owners, _apply_all, states, words, sent, starts=starts, when=when
            )
        reached, spans = runner.unzip(runner.map(_in_reach, level.blocks, states, when=when), 2)
        totals = fetched(runner, states[:workers], spans)
        moves = runner.map(_choose, *parts, reached, totals, factors=factors, when=when)
        columns = moves, states, level.wanted or [[None] * workers] * blocks, starts[:-1]
        sent = runner.exchange(runner.map(_route_moves, *columns, words=words), workers)
        return runner.map_workers(owners, _apply, states, words, sent, when=when)

    states, blurred = measured(labels, bound, [None] * blocks), 0
    groups = level.neighbour_values(within) if within else [NO_LABELS] * blocks
    for number, round_seed in enumerate(range(seed, seed + rounds), 1):
        runner.meter.announce(f"{level.nodes:,} nodes, round {number}")
        if blurred > _BLURRED * level.nodes:
            states, blurred = measured(runner.map(_own, level.blocks, states), bound, states), 0
        for turn in range(kernels.TURNS):
            states = after_turn(states, (turn, round_seed))
        moved, bound = runner.gather(runner.call(_progress, states[0]))
        blurred += moved
        if moved <= settled * level.nodes:
            break
    return compacted(runner, runner.map(_own, level.blocks, states), bound)


def _sums(
    block: Block, degrees: np.ndarray, labels: np.ndarray, objective: Objective, k: int
) -> tuple[Sums, float]:
    totals = np.zeros((4, block.rows))
    totals[: kernels.INSIDE], totals[kernels.SIZE] = degrees, 1
    if objective.resolution is None:
        totals[kernels.INSIDE] = internal_weights(block.csr, labels)[0]
    exits = totals[kernels.POSITIVE].sum() - totals[kernels.INSIDE].sum()
    return sums_by_label(block.of_rows(labels), totals, k), float(exits)


def _among(sums: tuple[Sums, float], span: tuple[int, int]) -> tuple[Sums, float]:
    return sums_among(sums[0], span), sums[1]


def _first_state(
    halo: Bitset | None,
    labels: np.ndarray,
    owner: int,
    before: _State | None,
    sums: Sequence[tuple[Sums, float]],
    spans: list[tuple[int, int]],
    n: int,
) -> _State:
    (low, high), exits = spans[owner], sum(own for _, own in sums)
    (totals := aligned_empty(high - low, 4, np.float64)).fill(0)
    add_sums(totals, low, [own for own, _ in sums])
    # Single precision hides the last bits of the sums, which depend on the layout.
    totals[:] = totals.astype(np.float32)
    active, firsts = before.active if before else ~no_bits(n), [first for first, _ in spans]
    return _State(halo, labels, firsts, owner, totals, spans[-1][1], exits, active)


def _own(block: Block, state: _State) -> np.ndarray:
    return block.of_rows(state.labels).copy()


def _progress(state: _State) -> tuple[int, int]:
    return state.moved, state.used


def _in_reach(block: Block, state: _State, when: tuple[int, int]) -> tuple[Bitset, list[Span]]:
    """Return the labels that this turn's nodes have or could join, and each owner's span."""
    rows = kernels.rows_in_turn(state.active, block.start, block.rows, *when)
    bits = no_bits(state.used)
    kernels.mark_labels(block.csr, rows, state.labels, bits)
    reached = Bitset.from_bits(bits)
    return reached, reached.spans([*state.firsts, state.used])


def _choose(
    block: Block,
    degrees: np.ndarray,
    within: np.ndarray,
    movable: np.ndarray | None,
    state: _State,
    reached: Bitset = EVERY,
    totals: Sequence[np.ndarray] = (),
    *,
    factors: Factors,
    when: tuple[int, int],
) -> _Moves:
    """Return one block's moves. If no `totals` are given, the state holds those of all labels."""
    rows = kernels.rows_in_turn(state.active, block.start, block.rows, *when)
    rows = rows if movable is None else rows[movable[rows]]
    woken = no_bits(len(state.labels))
    moves, carried = kernels.choose_moves(
        block.csr,
        block.start,
        degrees,
        rows,
        state.labels,
        within,
        joined(totals, dtype=np.float64) if totals else state.totals,
        (reached.bits, reached.ranks),
        factors,
        float(np.float32(state.exits)),
        when[1],
        woken,
    )
    if movable is not None:
        moves, carried = moves[moves[:, 1] >= 0], carried[moves[:, 1] >= 0]
    if state.halo is not None:
        woken = select_by_rank(woken, state.halo.bits, state.halo.ranks)
    # New communities have the targets −1, −2 and so on.
    alone = -int(moves[:, 1].min(initial=0))
    exits = float((carried[:, 2] - carried[:, 3]).sum())
    return _Moves(moves, moves, carried, [woken], len(moves), alone, exits)


def _route_moves(
    own: _Moves, state: _State, halos: Sequence[Span | None], first: int, words: list[list[slice]]
) -> list[_Moves]:
    """Return, for each worker, what concerns it of one block's moves."""
    found: list[_Moves] = []
    ranges = pairwise([*state.firsts, state.used])
    for worker, (halo, span, its_words) in enumerate(zip(halos, ranges, words, strict=True)):
        rows = kernels.moves_between(own.moves, *span, worker == len(words) - 1)
        moves, carried = own.moves.take(rows, 0), own.carried.take(rows, 0)
        found.append(_in_halo(own, halo, first, its_words)._replace(moves=moves, carried=carried))
    return found


def _in_halo(own: _Moves, halo: Span | None, first: int, words: list[slice]) -> _Moves:
    changes = (
        own.moves if halo is None else kernels.moves_among(own.moves, halo[0], first - halo[1])
    )
    return own._replace(changes=changes, woken=[own.woken[0][each] for each in words])


def _apply_all(
    state: _State, words: list[slice], moves: list[_Moves], starts: list[int], when: tuple[int, int]
) -> _State:
    spans = [None] * len(moves) if state.halo is None else state.halo.spans(starts)
    parts = [_in_halo(*each, words) for each in zip(moves, spans, starts, strict=False)]
    return _apply(state, words, parts, when)


def _apply(state: _State, words: list[slice], parts: list[_Moves], when: tuple[int, int]) -> _State:
    """Return a new state, since Dask may copy the old one or run a task on it again."""
    halo, used, exits = EVERY if state.halo is None else state.halo, state.used, state.exits
    state = replace(state, used=used + sum(part.alone for part in parts))
    (low, high), labels, active = state.span, state.labels.copy(), state.active.copy()
    totals = aligned_empty(high - low, 4, np.float64)
    totals[: len(state.totals)], totals[len(state.totals) :] = state.totals, 0
    kernels.end_turn(active, *when)
    for part in parts:
        kernels.relabel(labels, part.changes, halo.bits, halo.ranks, used)
        kernels.apply_moves(part.moves, part.carried, totals, low, high, used)
        for own, woken in zip(words, part.woken, strict=True):
            active[own] |= woken
        used, exits = used + part.alone, exits + part.exits
    moved = sum(part.moved for part in parts) + (state.moved if when[0] else 0)
    return replace(state, labels=labels, totals=totals, exits=exits, active=active, moved=moved)
