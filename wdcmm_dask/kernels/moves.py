"""Moving nodes to the neighbouring community that improves an objective most.

Row c of `totals` holds community c's positive and negative volume, the net weight inside it, and
its number of nodes. `objective` holds the two factors of modularity's null model; or, for the map
equation, a flag and the weight that leaves all communities; and the part of its weight that a node
must gain by leaving others. Sets of nodes are bitmaps.
"""

import numpy as np

from wdcmm_dask.kernels.hashing import scramble
from wdcmm_dask.kernels.jit import inlined, kernel
from wdcmm_dask.kernels.primitives import empty, larger, smaller
from wdcmm_dask.kernels.simd import count_bits, prefetch
from wdcmm_dask.kernels.subsets import has, mark, rank_of
from wdcmm_dask.kernels.tally import claim, longest_row, mask_for, new_tally, slot_of
from wdcmm_dask.kernels.weights import Weights, prefetch_weight, weight_at

POSITIVE, NEGATIVE, INSIDE, SIZE = range(4)
IS_MAP, INERTIA, EXITS = 2, 3, 4
#: A round takes the nodes in this many turns.
TURNS = 4
#: The target of the first node that is better off in a community of its own; the next has one less.
ALONE = -1
#: A gain below this part of a node's weight is rounding.
_LEAST_GAIN = 1e-9
_ONE = np.uint64(1)


@inlined
def _in_turn(word: int, turn: int, seed: int) -> np.uint64:
    """Which of a word's 64 nodes have this turn. No layout can change that."""
    first = scramble(scramble(np.uint64(seed)) + np.uint64(word))
    second = scramble(first + _ONE)
    return (first if turn & 1 else ~first) & (second if turn & 2 else ~second)


@kernel
def rows_in_turn(active: np.ndarray, start: int, rows: int, turn: int, seed: int) -> np.ndarray:
    found, count = empty(rows, np.uint32), 0
    for word in range(start // 64, (start + rows + 63) // 64):
        bits = active[word] & _in_turn(word, turn, seed)
        while bits:
            row = 64 * word + np.int64(count_bits(~bits & (bits - _ONE))) - start
            bits &= bits - _ONE
            if 0 <= row < rows:
                found[count] = row
                count += 1
    return found[:count]


@kernel
def end_turn(active: np.ndarray, turn: int, seed: int) -> None:
    for word in range(len(active)):
        active[word] &= ~_in_turn(word, turn, seed)


@inlined
def _plogp(weight: float) -> float:
    return weight * np.log(weight) if weight > 0 else 0.0


@inlined
def _code(volume: float, inside: float) -> float:
    """One community's terms of the map equation."""
    leaving = larger(volume - inside, 0.0)
    return _plogp(leaving + volume) - 2 * _plogp(leaving)


@inlined
def _worth(volume: float, inside: float, exits: float, least: float) -> float:
    """How much shorter the map gets for each unit of weight that comes inside a community."""
    leaving = larger(volume - inside, least)
    return 2 * np.log((leaving + volume) * larger(exits, leaving) / leaving**2)


@inlined
def _add(totals: np.ndarray, side: int, move: np.ndarray) -> None:
    """Take a node out of a community, or on side 1 put it in. `move` is a row of `carried`."""
    sign = 2.0 * side - 1.0
    totals[POSITIVE] += sign * move[0]
    totals[NEGATIVE] += sign * move[1]
    totals[INSIDE] += sign * move[2 + side]
    totals[SIZE] += sign


@inlined
def _read(totals: np.ndarray, place: np.uint64, used: int) -> tuple[float, float, float, float]:
    """A frozen state is read in single precision, as it travels between workers. It is no view,
    whose reference count all threads would fight over."""
    first, second, third = totals[place, 0], totals[place, 1], totals[place, 2]
    if not used:
        first, second = np.float64(np.float32(first)), np.float64(np.float32(second))
        third = np.float64(np.float32(third))
    return first, second, third, totals[place, SIZE]


@kernel
def apply_moves(
    moves: np.ndarray, carried: np.ndarray, totals: np.ndarray, low: int, high: int, used: int
) -> None:
    """To the totals of the labels from `low` to `high`. New labels are numbered from `used`."""
    last = len(moves) - 1
    for at in range(len(moves)):
        for side in range(2):
            prefetch(totals, (larger(moves[smaller(at + 8, last), 2 - side] - low, 0), 0))
            label = np.int64(moves[at, 2 - side])
            label = label if label >= 0 else used + ~label
            if low <= label < high:
                _add(totals[label - low], side, carried[at])


@kernel
def moves_between(moves: np.ndarray, low: int, high: int, is_last: bool) -> np.ndarray:
    """The rows of those that change these labels' totals. The last range has the new labels."""
    found, count = empty(len(moves), np.int64), 0
    for at in range(len(moves)):
        found[count], target = at, moves[at, 1]
        count += (low <= target < high) | (low <= moves[at, 2] < high) | (is_last & (target < 0))
    return found[:count]


@kernel
def moves_among(moves: np.ndarray, bits: np.ndarray, first: int) -> np.ndarray:
    """(node, target) of the nodes in a bitmap that begins at the node `first`."""
    found, count = empty((len(moves), 2), np.int32), 0
    for at in range(len(moves)):
        found[count, 0], found[count, 1] = moves[at, 0], moves[at, 1]
        count += has(bits, moves[at, 0] - first)
    return found[:count]


@kernel
def relabel(
    labels: np.ndarray, moves: np.ndarray, bits: np.ndarray, ranks: np.ndarray, used: int
) -> None:
    """`labels` are those of a halo."""
    for at in range(len(moves)):
        target = moves[at, 1]
        labels[rank_of(bits, ranks, moves[at, 0])] = target if target >= 0 else used + ~target


@kernel
def mark_labels(
    indptr: np.ndarray,
    indices: np.ndarray,
    offset: int,
    rows: np.ndarray,
    labels: np.ndarray,
    bits: np.ndarray,
) -> None:
    """Those of some rows and of their neighbours."""
    last = len(rows) - 1
    for at in range(len(rows)):
        prefetch(indices, (indptr[rows[smaller(at + 6, last)]],))
        ahead = rows[smaller(at + 2, last)]
        for entry in range(np.uint64(indptr[ahead]), np.uint64(indptr[ahead + 1])):
            prefetch(labels, (indices[entry],))
        mark(bits, labels[offset + rows[at]])
        for entry in range(np.uint64(indptr[rows[at]]), np.uint64(indptr[rows[at] + 1])):
            mark(bits, labels[indices[entry]])


@kernel
def choose_moves(
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: Weights,
    start: int,
    offset: int,
    degrees: np.ndarray,
    rows: np.ndarray,
    labels: np.ndarray,
    within: np.ndarray,
    totals: np.ndarray,
    fetched: tuple[np.ndarray, np.ndarray],
    objective: np.ndarray,
    seed: int,
    used: int,
    woken: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, int]:
    """The moves of some rows, as (node, target, former label); the weights they carry; `used`.

    If `used`, the number of labels in use, is given, each move is applied before the next is
    chosen. If it is 0, all are chosen on the same state, which stays as it is. Unless `within` is
    empty, only neighbours with the same value in it count. `woken` gains the columns to
    revisit. `totals` has the rows of the labels in the subset `fetched`.
    """
    (bits, ranks), alone = fetched, ALONE
    keys, sums, slots = new_tally(longest_row(indptr) + 1)
    rivals, ties = empty(len(slots), np.int32), empty(len(slots), np.float64)
    moves, carried, count = empty((len(rows), 3), np.int32), empty((len(rows), 4), np.float64), 0
    is_map, last = objective[IS_MAP] > 0, len(rows) - 1
    for at in range(len(rows)):
        # Three trips to memory lead to a neighbour's label, and each is begun some rows ahead.
        prefetch(indptr, (rows[smaller(at + 12, last)],))
        ahead = rows[smaller(at + 6, last)]
        for line in range(indptr[ahead], smaller(indptr[ahead + 1] + 15, indptr[ahead] + 64), 16):
            prefetch(indices, (line,))
            prefetch_weight(weights, line)
        prefetch(degrees, (0, ahead))
        ahead = rows[smaller(at + 2, last)]
        prefetch(totals, (rank_of(bits, ranks, labels[offset + ahead]), 0))
        for entry in range(np.uint64(indptr[ahead]), np.uint64(indptr[ahead + 1])):
            prefetch(labels, (indices[entry],))

        row = rows[at]
        node, drawing = np.uint64(offset + row), np.uint64(start + row) << np.uint64(32)
        edges = range(np.uint64(indptr[row]), np.uint64(indptr[row + 1]))
        current, mask = labels[node], mask_for(indptr[row + 1] - indptr[row])
        # The labels are fetched in a loop of their own, whose trips to memory can overlap.
        loop, seen = 0.0, np.uint64(0)
        for entry in edges:
            other, weight = indices[entry], np.float64(weight_at(weights, entry))
            if other == node:
                loop += weight
            elif not len(within) or within[other] == within[node]:
                rivals[seen], ties[seen] = labels[other], weight
                seen += _ONE
        filled, home = 0, slot_of(keys, mask, current)
        keys[home] = current
        for neighbour in range(seen):
            slot = slot_of(keys, mask, rivals[neighbour])
            filled = claim(keys, slots, filled, slot, rivals[neighbour])
            sums[slot] += ties[neighbour]
        internal, keys[home], sums[home] = sums[home], -1, 0.0

        positive, negative = degrees[0, row], degrees[1, row] if objective[NEGATIVE] else 0.0
        pull, push = objective[POSITIVE] * positive, objective[NEGATIVE] * negative
        place = rank_of(bits, ranks, current)
        own = _read(totals, place, used)
        exits = larger(objective[EXITS], 0.0) + 2 * internal
        apart = 0.0
        # Every gain is counted from the node's being alone.
        if own[SIZE] == 1:
            stay = 0.0
        elif not is_map:
            stay = internal - pull * (own[POSITIVE] - positive) + push * (own[NEGATIVE] - negative)
        if is_map:
            apart = _code(positive, loop) + _plogp(exits)
            if own[SIZE] != 1:
                stay = apart + _code(own[POSITIVE] - positive, own[INSIDE] - 2 * internal - loop)
                stay -= _code(own[POSITIVE], own[INSIDE]) + _plogp(exits - 2 * internal)
        inertia = objective[INERTIA] * (positive + negative) * (own[SIZE] > 1)
        if is_map and inertia and positive:
            inertia *= _worth(own[POSITIVE], own[INSIDE], exits, positive)
        stay += inertia
        best = larger(stay, 0.0) + _LEAST_GAIN * (positive + negative)
        target, joined, draw = (
            ALONE if stay < -_LEAST_GAIN * positive else current,
            0.0,
            np.uint64(0),
        )

        # A community's totals are a trip to memory, which is spared where its weight rules it out.
        if is_map:
            least = internal if stay > 0 else 0.0
            for index in range(filled):
                least = larger(least, sums[slots[index]])
            least /= 2
        else:
            # Sharing enemies is a gain too, even with a community that is on balance one.
            least = -np.inf if negative else larger(stay, 0.0)
        kept = 0
        for index in range(filled):
            slot = slots[index]
            rivals[kept], ties[kept] = keys[slot], sums[slot]
            kept += sums[slot] > least
            keys[slot], sums[slot] = -1, 0.0
        for index in range(kept):
            prefetch(totals, (rank_of(bits, ranks, rivals[index]), 0))
        for index in range(kept):
            label, weight = rivals[index], ties[index]
            volume, against, inside, _ = _read(totals, rank_of(bits, ranks, label), used)
            if is_map:
                gain = apart + _code(volume, inside) - _plogp(exits - 2 * weight)
                gain -= _code(volume + positive, inside + 2 * weight + loop)
            else:
                gain = weight - pull * volume + push * against
            if gain >= best:
                drawn = scramble(np.uint64(label) + drawing + np.uint64(seed))
                if gain > best or drawn > draw:
                    best, target, joined, draw = gain, label, weight, drawn

        if target == current or (target == ALONE and 0 < used == len(totals)):
            continue
        moves[count, 0], moves[count, 1], moves[count, 2] = start + row, target, current
        carried[count, 0], carried[count, 1] = positive, negative
        carried[count, 2], carried[count, 3] = 2 * internal + loop, 2 * joined + loop
        for entry in edges:
            other = indices[entry]
            is_apart = (labels[other] != target) | (weight_at(weights, entry) < 0)
            woken[other >> 6] |= np.uint64(is_apart) << np.uint64(other & 63)
        woken[node >> np.uint64(6)] |= np.uint64(used == 0) << (node & np.uint64(63))
        if used:
            target, used = (used, used + 1) if target == ALONE else (target, used)
            _add(totals[current], 0, carried[count])
            _add(totals[target], 1, carried[count])
            objective[EXITS] += carried[count, 2]
            objective[EXITS] -= carried[count, 3]
            labels[node] = target
        elif target == ALONE:
            moves[count, 1], alone = alone, alone - 1
        count += 1
    return moves[:count], carried[:count], used
