"""Local moving on the workers: many nodes choose at once, on the same frozen state.

Row c of `totals` holds community c's positive and negative volume, the net weight inside it, and
its number of nodes. Sets of nodes are bitmaps.
"""

import numpy as np

from wdcmm_dask.kernels.bitset import has, mark, rank_of
from wdcmm_dask.kernels.gains import (
    IS_MAP,
    LEAST_GAIN,
    Factors,
    draw,
    gain_at_home,
    length_alone,
    map_gain,
    modularity_gain,
)
from wdcmm_dask.kernels.hashing import scramble
from wdcmm_dask.kernels.jit import inlined, kernel
from wdcmm_dask.kernels.primitives import empty, larger, smaller
from wdcmm_dask.kernels.simd import count_bits, prefetch
from wdcmm_dask.kernels.tally import claim, longest_row, mask_for, new_tally, slot_of
from wdcmm_dask.kernels.weights import CSR, prefetch_weight, weight_at

POSITIVE, NEGATIVE, INSIDE, SIZE = range(4)
#: A round takes the nodes in this many turns.
TURNS = 4
#: The target of the first node that is better off in a community of its own; the next has one less.
ALONE = -1
_ONE = np.uint64(1)


@inlined
def _in_turn(word: int, turn: int, seed: int) -> np.uint64:
    """Return the bits of a word's 64 nodes that have this turn, the same in any layout."""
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
def _read(totals: np.ndarray, place: np.uint64) -> tuple[float, float, float]:
    """Return a community's totals in single precision, as they travel between workers."""
    first, second = np.float32(totals[place, POSITIVE]), np.float32(totals[place, NEGATIVE])
    return np.float64(first), np.float64(second), np.float64(np.float32(totals[place, INSIDE]))


@kernel
def apply_moves(
    moves: np.ndarray, carried: np.ndarray, totals: np.ndarray, low: int, high: int, used: int
) -> None:
    """Apply moves to the totals of labels `low` to `high`. New labels count from `used`."""
    last = len(moves) - 1
    for at in range(len(moves)):
        for side in range(2):
            prefetch(totals, (larger(moves[smaller(at + 32, last), 2 - side] - low, 0), 0))
            label = np.int64(moves[at, 2 - side])
            label = label if label >= 0 else used + ~label
            if low <= label < high:
                sign, row = 2.0 * side - 1.0, np.uint64(label - low)
                totals[row, POSITIVE] += sign * carried[at, 0]
                totals[row, NEGATIVE] += sign * carried[at, 1]
                totals[row, INSIDE] += sign * carried[at, 2 + side]
                totals[row, SIZE] += sign


@kernel
def moves_between(moves: np.ndarray, low: int, high: int, is_last: bool) -> np.ndarray:
    """Return the indices of the moves that affect these labels. The last range owns new labels."""
    found, count = empty(len(moves), np.int64), 0
    for at in range(len(moves)):
        found[count], target = at, moves[at, 1]
        count += (low <= target < high) | (low <= moves[at, 2] < high) | (is_last & (target < 0))
    return found[:count]


@kernel
def moves_among(moves: np.ndarray, bits: np.ndarray, first: int) -> np.ndarray:
    """Return (node, target) for the moves of nodes in a bitmap that begins at node `first`."""
    found, count = empty((len(moves), 2), np.int32), 0
    for at in range(len(moves)):
        found[count, 0], found[count, 1] = moves[at, 0], moves[at, 1]
        count += has(bits, moves[at, 0] - first)
    return found[:count]


@kernel
def relabel(
    labels: np.ndarray, moves: np.ndarray, bits: np.ndarray, ranks: np.ndarray, used: int
) -> None:
    """Apply the moves to the `labels` of a halo."""
    for at in range(len(moves)):
        target = moves[at, 1]
        labels[rank_of(bits, ranks, moves[at, 0])] = target if target >= 0 else used + ~target


@kernel
def mark_labels(csr: CSR, rows: np.ndarray, labels: np.ndarray, bits: np.ndarray) -> None:
    """Set the bits of the labels of `rows` and of their neighbours."""
    indptr, indices, _, offset = csr
    last = len(rows) - 1
    for at in range(len(rows)):
        prefetch(indices, (indptr[rows[smaller(at + 14, last)]],))
        ahead = rows[smaller(at + 5, last)]
        for entry in range(np.uint64(indptr[ahead]), np.uint64(indptr[ahead + 1])):
            prefetch(labels, (indices[entry],))
        mark(bits, labels[offset + rows[at]])
        for entry in range(np.uint64(indptr[rows[at]]), np.uint64(indptr[rows[at] + 1])):
            mark(bits, labels[indices[entry]])


@kernel
def choose_moves(
    csr: CSR,
    start: int,
    degrees: np.ndarray,
    rows: np.ndarray,
    labels: np.ndarray,
    within: np.ndarray,
    totals: np.ndarray,
    fetched: tuple[np.ndarray, np.ndarray],
    objective: Factors,
    exits: float,
    seed: int,
    woken: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the moves of some rows, as (node, target, former label), and the weights they carry.

    Unless `within` is empty, only neighbours with the same value in it count. `woken` gains the
    columns to revisit. `totals` has the rows of the labels in the bitset `fetched`, and `exits` is
    the weight that leaves all communities.
    """
    indptr, indices, weights, offset = csr
    (bits, ranks), founded = fetched, ALONE
    keys, sums, slots = new_tally(longest_row(indptr) + 1)
    rivals, ties = empty(len(slots), np.int32), empty(len(slots), np.float64)
    moves, carried, count = empty((len(rows), 3), np.int32), empty((len(rows), 4), np.float64), 0
    is_map, last = objective[IS_MAP] > 0, len(rows) - 1
    for at in range(len(rows)):
        # Three trips to memory lead to a neighbour's label, and each is begun some rows ahead.
        prefetch(indptr, (rows[smaller(at + 28, last)],))
        ahead = rows[smaller(at + 14, last)]
        for line in range(indptr[ahead], smaller(indptr[ahead + 1] + 15, indptr[ahead] + 64), 16):
            prefetch(indices, (line,))
            prefetch_weight(weights, line)
        prefetch(degrees, (0, ahead))
        ahead = rows[smaller(at + 5, last)]
        prefetch(totals, (rank_of(bits, ranks, labels[offset + ahead]), 0))
        for entry in range(np.uint64(indptr[ahead]), np.uint64(indptr[ahead + 1])):
            prefetch(labels, (indices[entry],))

        row = rows[at]
        column, edges = (
            np.uint64(offset + row),
            range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])),
        )
        # The labels are fetched in a loop of their own, whose trips to memory can overlap.
        home, loop, seen = labels[column], 0.0, np.uint64(0)
        for entry in edges:
            other, weight = indices[entry], np.float64(weight_at(weights, entry))
            if other == column:
                loop += weight
            elif not len(within) or within[other] == within[column]:
                rivals[seen], ties[seen] = labels[other], weight
                seen += _ONE
        filled, mask = 0, mask_for(indptr[row + 1] - indptr[row])
        own_slot = slot_of(keys, mask, home)
        keys[own_slot] = home
        for neighbour in range(seen):
            slot = slot_of(keys, mask, rivals[neighbour])
            filled = claim(keys, slots, filled, slot, rivals[neighbour])
            sums[slot] += ties[neighbour]
        internal, keys[own_slot], sums[own_slot] = sums[own_slot], -1, 0.0

        node = degrees[0, row], degrees[1, row] if objective[NEGATIVE] else 0.0, loop
        place = rank_of(bits, ranks, home)
        own, is_alone = _read(totals, place), totals[place, SIZE] == 1
        rest = own[0] - node[0], own[1] - node[1], own[2] - 2 * internal - loop
        # A community's totals are a trip to memory, which is spared where its weight rules it out.
        if is_map:
            # A contracted node, which has a loop, may gain by leaving whatever its ties at home.
            least = 0.0 if loop else internal
            for index in range(filled):
                least = larger(least, sums[slots[index]])
            least /= 2
        else:
            # Shared negative edges are a gain too, even if the net weight is negative.
            least = (
                -np.inf
                if node[1]
                else larger(modularity_gain(objective, node, rest, internal), 0.0)
            )
        kept = 0
        for index in range(filled):
            slot = slots[index]
            rivals[kept], ties[kept] = keys[slot], sums[slot]
            kept += sums[slot] > least
            keys[slot], sums[slot] = -1, 0.0
        if not kept and least > 0 and not (is_map and loop):
            continue
        for index in range(kept):
            prefetch(totals, (rank_of(bits, ranks, rivals[index]), 0))

        outside, margin = larger(exits, 0.0) + 2 * internal, LEAST_GAIN * (node[0] + node[1])
        alone = length_alone(node, outside) if is_map else 0.0
        stay = 0.0 if is_alone else gain_at_home(objective, node, rest, internal, outside, alone)
        salt = scramble(np.uint64(seed) + (np.uint64(start + row) << np.uint64(32)))
        best, target, joined = larger(stay, 0.0) + margin, ALONE if stay < -margin else home, 0.0
        luck = 0.0
        for index in range(kept):
            label, tie = rivals[index], ties[index]
            rival = _read(totals, rank_of(bits, ranks, label))
            if is_map:
                gain = map_gain(node, rival, tie, outside, alone)
            else:
                gain = modularity_gain(objective, node, rival, tie)
            if gain >= best:
                drawn = draw(label, salt)
                if gain > best or drawn > luck:
                    best, target, joined, luck = gain, label, tie, drawn
        if target == home:
            continue

        moves[count, 0], moves[count, 2] = start + row, home
        moves[count, 1], founded = (
            founded if target == ALONE else target,
            founded - (target == ALONE),
        )
        carried[count, 0], carried[count, 1] = node[0], node[1]
        carried[count, 2], carried[count, 3] = 2 * internal + loop, 2 * joined + loop
        count += 1
        for entry in edges:
            other = indices[entry]
            is_apart = (labels[other] != target) | (weight_at(weights, entry) < 0)
            woken[other >> 6] |= np.uint64(is_apart) << np.uint64(other & 63)
        mark(woken, column)
    return moves[:count], carried[:count]
