"""Local moving in one task: each node sees every move before its own."""

import numpy as np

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
from wdcmm_dask.kernels.jit import kernel
from wdcmm_dask.kernels.primitives import empty, full, larger
from wdcmm_dask.kernels.simd import kept_if, prefetch, upcoming
from wdcmm_dask.kernels.weights import CSR, weight_at

#: The columns of `table`, which share a cache line: a node's weight to a community, and its volume.
_TIE, _VOLUME = range(2)


@kernel
def move_nodes(
    csr: CSR,
    degrees: np.ndarray,
    insides: np.ndarray,
    order: np.ndarray,
    labels: np.ndarray,
    within: np.ndarray,
    objective: Factors,
    seed: int,
    rounds: int,
    settled: float,
) -> int:
    """Change compact `labels` in place, and return a bound on the new ones.

    A round visits, in this `order`, the nodes whose neighbours have moved. Rounds end once no more
    than `settled` nodes move. `insides` is each node's weight in its community, for the map
    equation. Unless `within` is empty, only neighbours with the same value in it count.
    """
    indptr, indices, weights, _ = csr
    size, is_map, is_signed = len(labels), objective[IS_MAP] > 0, objective[1] > 0
    room, used, exits = size + size // 8 + 16, 0, 0.0
    table = full((room, 2), 0, np.float64)
    against = full(room if is_signed else 0, 0, np.float64)
    inside = full(room if is_map else 0, 0, np.float64)
    for row in range(size):
        label, used = np.uint32(labels[row]), larger(used, labels[row] + 1)
        table[label, _VOLUME] += degrees[0, row]
        if is_signed:
            against[label] += degrees[1, row]
        if is_map:
            inside[label] += insides[row]
            exits += degrees[0, row] - insides[row]
    is_active, rivals = full(size, 1, np.uint8), empty(2 * size + 1, np.uint32)

    for number in range(rounds):
        moved = 0
        for row in order:
            if not is_active[row]:
                continue
            is_active[row], home = 0, np.uint32(labels[row])
            edges = range(np.uint64(indptr[row]), np.uint64(indptr[row + np.uint32(1)]))
            loop, count, volume = 0.0, np.uint64(0), table[home, _VOLUME]
            if volume > 2 * degrees[0, row] and not (is_signed or len(within)):
                # Most nodes have more weight at home than all other communities together offer.
                elsewhere, loops = np.float32(0), np.float32(0)
                for entry in edges:
                    prefetch(labels, (upcoming(indices, entry),))
                    other, weight = indices[entry], weight_at(weights, entry)
                    elsewhere += kept_if((labels[other] != home), weight)
                    loops += kept_if(other == row, weight)
                stays = 2 * elsewhere + loops < degrees[0, row] * (0.999 - objective[0] * volume)
                if stays and not (is_map and loops):
                    continue
            for entry in edges:
                prefetch(labels, (upcoming(indices, entry),))
                other, weight = indices[entry], weight_at(weights, entry)
                if other == row:
                    loop += weight
                elif not len(within) or within[other] == within[row]:
                    label = np.uint32(labels[other])
                    tie, rivals[count] = table[label, _TIE], label
                    table[label, _TIE] = tie + weight
                    count += np.uint64((tie == 0) & (label != home))
            internal, table[home, _TIE] = table[home, _TIE], 0.0

            node = degrees[0, row], degrees[1, row] if is_signed else 0.0, loop
            margin, salt = (
                LEAST_GAIN * (node[0] + node[1]),
                scramble(np.uint64(seed + number) + (np.uint64(row) << np.uint64(32))),
            )
            rest = (
                table[home, _VOLUME] - node[0],
                against[home] - node[1] if is_signed else 0.0,
                inside[home] - 2 * internal - loop if is_map else 0.0,
            )
            outside = larger(exits, 0.0) + 2 * internal
            alone = length_alone(node, outside) if is_map else 0.0
            stay = 0.0
            if rest[0] + rest[1] > margin:
                stay = gain_at_home(objective, node, rest, internal, outside, alone)
            best = larger(stay, 0.0) + margin
            target = np.uint32(used) if stay < -margin and used < room else home
            least = internal if stay > 0 else 0.0
            for at in range(count * np.uint64(is_map)):
                least = larger(least, table[rivals[at], _TIE])
            for at in range(count):
                label = rivals[at]
                tie = table[label, _TIE]
                if not is_map:
                    rival = table[label, _VOLUME], against[label] if is_signed else 0.0, 0.0
                    gain = modularity_gain(objective, node, rival, tie)
                elif 2 * tie > least:
                    gain = map_gain(
                        node, (table[label, _VOLUME], 0.0, inside[label]), tie, outside, alone
                    )
                else:
                    continue
                gain += draw(label, salt) * margin / 2
                target, best = label if gain > best else target, larger(best, gain)
            joined = table[target, _TIE]
            for at in range(count):
                table[rivals[at], _TIE] = 0.0
            if target == home:
                continue

            labels[row], used, moved = target, used + (target == used), moved + 1
            table[home, _VOLUME] = rest[0]
            table[target, _VOLUME] += node[0]
            if is_signed:
                against[home] = rest[1]
                against[target] += node[1]
            if is_map:
                inside[home], exits = rest[2], exits + 2 * (internal - joined)
                inside[target] += 2 * joined + loop
            for entry in edges:
                other = indices[entry]
                is_apart = (labels[other] != target) | (weight_at(weights, entry) < 0)
                is_active[other] |= np.uint8(is_apart)
        if moved <= settled:
            break
    return used


@kernel
def best_neighbours(csr: CSR, priorities: np.ndarray) -> np.ndarray:
    """Return, for each row, the column with the largest weight times priority. A row's own column
    counts with its heaviest weight."""
    indptr, indices, weights, offset = csr
    best = empty(len(indptr) - 1, np.uint32)
    for row in range(len(best)):
        column, most, heaviest = np.uint32(offset + row), np.float32(0), np.float32(0)
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            prefetch(priorities, (upcoming(indices, entry),))
            weight = weight_at(weights, entry)
            worth = weight * priorities[indices[entry]]
            column = indices[entry] if worth > most else column
            most, heaviest = larger(most, worth), larger(heaviest, weight)
        best[row] = offset + row if heaviest * priorities[offset + row] >= most else column
    return best
