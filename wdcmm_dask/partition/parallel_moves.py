"""Rounds of moves on a large level, on the workers.

A quarter of the nodes choose at a time, on the same frozen state (Hamann, Strasser, Wagner and
Zeitz, 2018). A worker has the labels of its halo, and owns the totals of one range of labels. In a
turn it fetches the totals that its nodes could join, and then the moves that concern it. Of a level
with few nodes, each keeps all totals. Moves are applied in the order of their nodes, so the layout
has no say.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from wdcmm_dask.engine.runner import Parts, Source
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.labels import Sums, add_sums, compacted, even_spans, sums_by_label
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.graph.subset import EVERY, Span, Subset, no_bits
from wdcmm_dask.kernels import moves as kernels
from wdcmm_dask.kernels.subsets import spread
from wdcmm_dask.partition.moves import NOWHERE, SETTLED, node_totals, zero_totals
from wdcmm_dask.partition.objective import Objective

#: Neighbours that move at once blur the weights inside; after this many moves they are measured.
_BLURRED = 0.12
#: Up to this many nodes or workers, all moves cost a worker less than asking for totals does.
FEW_NODES, _FEW_WORKERS = 300_000, 2


@dataclass(eq=False)
class _State:
    """One worker's. Each turn changes it in place, so nothing may hold an earlier one."""

    halo: Subset | None
    labels: np.ndarray
    #: The first label of each worker, and this one's place among them. The last owns new labels.
    firsts: list[int]
    owner: int
    totals: np.ndarray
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
        return self.totals.take(rows, axis).astype(np.float32)


class _Moves(NamedTuple):
    """One block's, or what a worker needs of them."""

    #: (node, target), for the labels; and (node, target, former label) with their weights.
    changes: np.ndarray
    moves: np.ndarray
    carried: np.ndarray
    #: Bitmaps of the nodes to look at again.
    woken: list[np.ndarray]
    #: Of the whole block: its moves, its new labels, and its change to the weight that leaves.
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
) -> tuple[Parts, int]:
    """From labels below `bound` to compact ones, and how many those are."""
    runner, owners, blocks = level.runner, level.owners, len(level.blocks)
    leaders, factors, starts = sorted(set(owners)), objective.factors(level), level.starts.tolist()
    is_divided = level.nodes > FEW_NODES and len(leaders) > _FEW_WORKERS
    places = [leaders.index(owner) if is_divided else 0 for owner in owners]
    words = [slice(low // 64, high // 64 + 1) for low, high in pairwise(starts)]
    own_words = [[own for own, its in zip(words, owners, strict=True) if its == o] for o in owners]

    def measured(labels: Parts, bound: int, before: Parts) -> Parts:
        labels, count = compacted(runner, labels, bound)
        around = level.neighbour_values(labels)
        made = runner.map(_sums, level.blocks, level.degrees, around, objective=objective, k=count)
        sums, exits = runner.unzip(made, 2)
        columns = level.halos or [None] * blocks, around, places, before
        shared = {"sums": runner.source(sums), "exits": runner.call(sum, exits)}
        spans = even_spans(count, max(places) + 1)
        return runner.map_groups(
            owners, _first_state, *columns, **shared, spans=spans, n=level.nodes
        )

    states, blurred = measured(labels, bound, [None] * blocks), 0
    groups = level.neighbour_values(within) if within else [NOWHERE] * blocks
    for number, round_seed in enumerate(range(seed, seed + rounds), 1):
        runner.announce(f"{level.nodes:,} nodes, round {number}")
        if blurred > _BLURRED * level.nodes:
            states, blurred = measured(runner.map(_own, level.blocks, states), bound, states), 0
        for turn in range(kernels.TURNS):
            when = turn, round_seed
            totals = runner.source([states[each] for each in leaders]) if any(places) else None
            parts = level.blocks, level.degrees, groups, states
            moves = runner.source(
                runner.map(_choose, *parts, owners=totals, factors=factors, when=when)
            )
            shared = {"moves": moves, "starts": starts, "when": when}
            states = runner.map_groups(owners, _applied, states, own_words, **shared)
        del moves, parts, totals, shared
        moved, bound = runner.gather(runner.map_groups(owners[:1], _progress, states))[0]
        blurred += moved
        if moved <= SETTLED * level.nodes:
            break
    return compacted(runner, runner.map(_own, level.blocks, states), bound)


def _sums(
    block: Block, degrees: np.ndarray, labels: np.ndarray, objective: Objective, k: int
) -> tuple[Sums, float]:
    totals = node_totals(block, degrees, labels, objective)
    exits = totals[kernels.POSITIVE].sum() - totals[kernels.INSIDE].sum()
    return sums_by_label(block.of_rows(labels), totals, k), float(exits)


def _first_state(
    halo: Subset | None,
    labels: np.ndarray,
    owner: int,
    before: _State | None,
    sums: Source,
    exits: float,
    spans: list[tuple[int, int]],
    n: int,
) -> _State:
    low, high = spans[owner]
    add_sums(totals := zero_totals(high - low), low, high, sums)
    # Single precision hides the last bits of the sums, which depend on the layout.
    totals[:] = totals.astype(np.float32)
    active, firsts = before.active.copy() if before else ~no_bits(n), [first for first, _ in spans]
    return _State(halo, labels.copy(), firsts, owner, totals, spans[-1][1], exits, active)


def _own(block: Block, state: _State) -> np.ndarray:
    return block.of_rows(state.labels).copy()


def _progress(state: _State) -> tuple[int, int]:
    return state.moved, state.used


def _choose(
    block: Block,
    degrees: np.ndarray,
    within: np.ndarray,
    state: _State,
    owners: Source | None,
    factors: np.ndarray,
    when: tuple[int, int],
) -> _Moves:
    rows = kernels.rows_in_turn(state.active, block.start, block.rows, *when)
    fetched, totals = _totals_for(block, rows, state, owners)
    woken = no_bits(len(state.labels))
    moves, carried, _ = kernels.choose_moves(
        *block.arrays,
        block.start,
        block.offset,
        degrees,
        rows,
        state.labels,
        within,
        totals,
        (fetched.bits, fetched.ranks),
        np.append(factors, np.float32(state.exits)),
        when[1],
        0,
        woken,
    )
    woken = woken if state.halo is None else spread(woken, state.halo.bits, state.halo.ranks)
    alone, exits = -int(moves[:, 1].min(initial=0)), float((carried[:, 2] - carried[:, 3]).sum())
    return _Moves(moves, moves, carried, [woken], len(moves), alone, exits)


def _totals_for(
    block: Block, rows: np.ndarray, state: _State, owners: Source | None
) -> tuple[Subset, np.ndarray]:
    if owners is None:
        return EVERY, state.totals
    bits = no_bits(state.used)
    kernels.mark_labels(block.indptr, block.indices, block.offset, rows, state.labels, bits)
    fetched = Subset.from_bits(bits)
    firsts = [*state.firsts, state.used]
    return fetched, fetched.rows(owners, firsts, state.owner, dtype=np.float64)


def _applied(
    state: _State, words: list[slice], moves: Source, starts: list[int], when: tuple[int, int]
) -> _State:
    halo = EVERY if state.halo is None else state.halo
    spans = [None] * len(moves) if state.halo is None else halo.spans(starts)
    labels = (*state.span, state.is_last) if len(state.firsts) > 1 else None
    questions = [(span, low, labels, words) for span, low in zip(spans, starts, strict=False)]
    parts: list[_Moves] = moves.ask(_concerning, questions)

    used, state.used = state.used, state.used + sum(part.alone for part in parts)
    low, high = state.span
    if high - low > len(state.totals):
        state.totals, before = zero_totals((high - low) * 9 // 8), state.totals
        state.totals[: len(before)] = before
    kernels.end_turn(state.active, *when)
    for part in parts:
        kernels.relabel(state.labels, part.changes, halo.bits, halo.ranks, used)
        kernels.apply_moves(part.moves, part.carried, state.totals, low, high, used)
        for own, woken in zip(words, part.woken, strict=True):
            state.active[own] |= woken
        used, state.exits = used + part.alone, state.exits + part.exits
    state.moved = sum(part.moved for part in parts) + (state.moved if when[0] else 0)
    return state


def _concerning(
    own: _Moves, question: tuple[Span | None, int, tuple[int, int, bool] | None, list[slice]]
) -> _Moves:
    span, first, labels, words = question
    own = own._replace(woken=[own.woken[0][each] for each in words])
    if span is not None:
        own = own._replace(changes=kernels.moves_among(own.moves, span[0], first - span[1]))
    if labels is not None:
        rows = kernels.moves_between(own.moves, *labels)
        own = own._replace(moves=own.moves.take(rows, 0), carried=own.carried.take(rows, 0))
    return own
