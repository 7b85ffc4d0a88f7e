"""Overlapping covers: which nodes belong where, and how much weight stays inside.

A cover is CSR-like: node i belongs to `communities[offsets[i] : offsets[i + 1]]`.
"""

import numpy as np

from wdcmm_dask.kernels.jit import kernel
from wdcmm_dask.kernels.packing import prefetch_packed
from wdcmm_dask.kernels.primitives import empty, full, larger, smaller
from wdcmm_dask.kernels.product import RUN
from wdcmm_dask.kernels.simd import (
    LANES,
    count_bits,
    fma,
    kept_if,
    load,
    maximum,
    prefetch,
    shared_fraction,
    splat,
    store,
    total,
    upcoming,
)
from wdcmm_dask.kernels.weights import CSR, weight_at

#: Communities that one 32-bit lane describes.
PER_LANE = 16
#: A share that is on a threshold but for rounding counts as reaching it.
_SLACK = 1e-6


@kernel
def mix_shares(
    rows: np.ndarray,
    mixing: np.ndarray,
    least_norm: float,
    shares: np.ndarray,
    assigned: np.ndarray,
) -> None:
    """Write shares in proportion to max(0, rows @ mixing), or equal ones if that is near zero."""
    k = shares.shape[1]
    raw = empty((1, mixing.shape[1]), np.float32)
    for node in range(len(rows)):
        squares = 0.0
        for axis in range(len(mixing)):
            squares += np.float64(rows[node, axis]) ** 2
        norm, whole = np.sqrt(squares), np.float32(0)
        for column in range(0, mixing.shape[1], LANES):
            mixed = splat(0)
            for axis in range(len(mixing)):
                mixed = fma(splat(rows[node, axis]), load(mixing, (axis, column)), mixed)
            mixed = maximum(mixed, splat(0))
            store(raw, (0, column), mixed)
            whole += total(mixed)
        assigned[node] = norm >= least_norm and whole > 1e-12 * norm
        for community in range(k):
            shares[node, community] = raw[0, community] / whole if assigned[node] else 1 / k


@kernel
def select_members(
    shares: np.ndarray,
    assigned: np.ndarray,
    of_largest: float,
    offsets: np.ndarray,
    communities: np.ndarray,
) -> None:
    """List each node's shares of at least 1/k and `of_largest` of its largest, largest first."""
    k = shares.shape[1]
    end = offsets[0] = 0
    for node in range(len(shares)):
        if assigned[node]:
            largest = np.float32(0)
            for community in range(k):
                largest = larger(largest, shares[node, community])
            least = larger(1 / k, of_largest * largest) - _SLACK
            start = end
            for community in range(k):
                share = shares[node, community]
                if share >= least:
                    place = end
                    while place > start and shares[node, communities[place - 1]] < share:
                        communities[place] = communities[place - 1]
                        place -= 1
                    communities[place] = community
                    end += 1
        offsets[node + 1] = end


@kernel
def count_common(offsets: np.ndarray, communities: np.ndarray, k: int) -> np.ndarray:
    """Return the members that each two communities have in common."""
    common = full((k, k), 0, np.int64)
    for node in range(len(offsets) - 1):
        for one in range(offsets[node], offsets[node + 1]):
            for other in range(offsets[node], offsets[node + 1]):
                common[communities[one], communities[other]] += 1
    return common


@kernel
def pack_lane(
    offsets: np.ndarray,
    communities: np.ndarray,
    first: int,
    degrees: np.ndarray,
    packed: np.ndarray,
    lane: int,
    volumes: np.ndarray,
) -> None:
    """Describe communities first … first + 15 in one lane of `packed`.

    `volumes[sign, c]` gains the degrees of c's members, each split over its communities.
    """
    for node in range(len(offsets) - 1):
        count = larger(offsets[node + 1] - offsets[node], 1)
        word = count << PER_LANE
        for at in range(offsets[node], offsets[node + 1]):
            bit = communities[at] - first
            if 0 <= bit < PER_LANE:
                word |= 1 << bit
                volumes[0, bit] += degrees[0, node] / count
                volumes[1, bit] += degrees[1, node] / count
        packed[node, lane] = word


@kernel
def weight_inside(csr: CSR, packed: np.ndarray, inside: np.ndarray) -> None:
    """For each lane, add Σ A(i, j) · (communities in common) / (O(i) O(j)) over these rows."""
    indptr, indices, weights, offset = csr
    sums = empty((1, LANES), np.float32)
    for row in range(len(indptr) - 1):
        own = load(packed, (offset + row, 0))
        for first in range(indptr[row], indptr[row + 1], RUN):
            run = splat(0)
            for at in range(np.uint64(first), np.uint64(smaller(first + RUN, indptr[row + 1]))):
                prefetch(packed, (upcoming(indices, at), 0))
                fraction = shared_fraction(own, load(packed, (indices[at], 0)))
                run = fma(splat(weight_at(weights, at)), fraction, run)
            store(sums, (0, 0), run)
            for lane in range(LANES):
                inside[lane] += sums[0, lane] / (packed[offset + row, lane] >> PER_LANE)


@kernel
def weight_inside_one_lane(csr: CSR, packed: np.ndarray, inside: np.ndarray) -> None:
    """Do `weight_inside` with 4 bytes for a node, not 64, so that more nodes are in cache."""
    indptr, indices, weights, offset = csr
    for row in range(len(indptr) - 1):
        own, found = packed[offset + row, 0], 0.0
        for at in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            prefetch(packed, (upcoming(indices, at), 0))
            other = packed[indices[at], 0]
            found += weight_at(weights, at) * count_bits(own & other & 0xFFFF) / (other >> PER_LANE)
        inside[0] += found / (own >> PER_LANE)


@kernel
def weight_inside_listed(csr: CSR, marks: np.ndarray, lists: np.ndarray) -> float:
    """Return `weight_inside` for a packed cover of any size, reading pairs from the lower end."""
    indptr, indices, weights, offset = csr
    inside, single = 0.0, empty(1, np.int32)
    for row in range(len(indptr) - 1):
        mark, found = marks[offset + row], 0.0
        single[0] = mark
        own = single[::1] if mark >= 0 else lists[~mark + 1 : ~mark + 1 + 2 * lists[~mark] : 2]
        for at in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            prefetch_packed(marks, lists, indices, at)
            if indices[at] < offset + row:
                continue
            other, weight = marks[indices[at]], weight_at(weights, at)
            weight = weight * np.float32(1 + (indices[at] > offset + row))
            if other >= 0:
                for mine in own:
                    found += kept_if(mine == other, weight)
            else:
                common, count = 0, lists[~other]
                for theirs in range(~other + 1, ~other + 1 + 2 * count, 2):
                    for mine in own:
                        common += mine == lists[theirs]
                found += weight * common / larger(count, 1)
        inside += found / larger(len(own), 1)
    return inside


@kernel
def highest_ranked(labels: np.ndarray, ranks: np.ndarray, k: int, most: int) -> np.ndarray:
    """Return each community's `most` top-ranked rows, padded with −1. Earlier rows win ties."""
    best = full((k, most + 1), -1, np.int32)
    for row in range(len(labels)):
        label, place = labels[row], most
        while label >= 0 and place > 0:
            above = best[label, place - 1]
            if above >= 0 and ranks[above] >= ranks[row]:
                break
            best[label, place], best[label, place - 1] = above, row
            place -= 1
    return best[:, :most]


@kernel
def add_up_shares(
    offsets: np.ndarray, communities: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the same lists with each community once, and the largest sum first."""
    ends, end = empty(len(offsets), np.int64), 0
    distinct, sums = empty(len(shares), np.int32), empty(len(shares), np.float32)
    ends[0] = 0
    for row in range(len(offsets) - 1):
        for at in range(offsets[row], offsets[row + 1]):
            place = ends[row]
            while place < end and distinct[place] != communities[at]:
                place += 1
            share = shares[at] + sums[place] if place < end else shares[at]
            end = larger(end, place + 1)
            while place > ends[row] and sums[place - 1] < share:
                distinct[place], sums[place] = distinct[place - 1], sums[place - 1]
                place -= 1
            distinct[place], sums[place] = communities[at], smaller(share, 1)
        ends[row + 1] = end
    return ends, distinct[:end], sums[:end]
