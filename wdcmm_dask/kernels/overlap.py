"""Each node's shares in a few communities, given those of its neighbours.

An edge of node i comes from one of its communities, or from a background. If from c, it
ends at j with the chance d(j) · share(j, c) / volume(c); if from the background, with the chance
d(j) / Σd. A few steps of EM credit i's edges to the communities of its neighbours, and any that
does not explain enough of them is dropped.
"""

from typing import Any

import numpy as np

from wdcmm_dask.kernels.jit import helper, inlined, kernel
from wdcmm_dask.kernels.packing import prefetch_packed, unpack
from wdcmm_dask.kernels.primitives import empty, full, larger, smaller
from wdcmm_dask.kernels.tally import claim, longest_row, mask_for, new_tally, slot_of
from wdcmm_dask.kernels.weights import CSR, weight_at

#: The most communities of one node.
MOST = 8
_EM_STEPS = 2
_CREDITS, _RATES, _LOSSES = range(3)
#: A further community needs this part of the first one's weight, and this many edges' worth.
#: Real edges come in bunches, so the likelihood alone would grant too many.
_LEAST_PART, _LEAST_EDGES = 1 / 3, 1.3


@kernel
def add_volumes(
    offsets: np.ndarray,
    communities: np.ndarray,
    shares: np.ndarray,
    degrees: np.ndarray,
    volumes: np.ndarray,
) -> None:
    for row in range(len(offsets) - 1):
        for at in range(offsets[row], offsets[row + 1]):
            volumes[communities[at]] += shares[at] * degrees[row]


@inlined
def _shortlist(
    label: int, weight: float, labels: np.ndarray, credits: np.ndarray, size: int
) -> int:
    """Put a community in its place among the `size` heaviest; of equals, the lower number first."""
    place = size
    while place > 0 and (
        weight > credits[place - 1] or (weight == credits[place - 1] and label < labels[place - 1])
    ):
        labels[place], credits[place] = labels[place - 1], credits[place - 1]
        place -= 1
    labels[place], credits[place] = label, weight
    return smaller(size + 1, MOST)


@helper
def _credit(
    edges: int,
    weights: np.ndarray,
    ends: np.ndarray,
    places: np.ndarray,
    terms: np.ndarray,
    strength: float,
    background: float,
    work: np.ndarray,
    with_losses: bool,
) -> None:
    """Do one step of EM. A loss is what the log-likelihood would lose without a community."""
    for index in range(MOST):
        work[_RATES, index] = work[_CREDITS, index] / strength
        work[_CREDITS, index] = work[_LOSSES, index] = 0
    begin = 0
    for edge in range(edges):
        whole = background
        for entry in range(begin, ends[edge]):
            whole += work[_RATES, places[entry]] * terms[entry]
        for entry in range(begin, ends[edge]):
            part = work[_RATES, places[entry]] * terms[entry] / whole
            work[_CREDITS, places[entry]] += weights[edge] * part
            if with_losses and part > 0:
                work[_LOSSES, places[entry]] -= weights[edge] * (np.log(1 - part) + part)
        begin = ends[edge]


@helper
def _keep_listed(
    edges: int,
    weights: np.ndarray,
    ends: np.ndarray,
    places: np.ndarray,
    terms: np.ndarray,
    place_of: np.ndarray,
    labels: np.ndarray,
    lifts: np.ndarray,
) -> int:
    """Keep the shortlisted terms of positive edges, and return how many edges have any."""
    kept = used = entry = 0
    for edge in range(edges):
        begin = kept
        while entry < ends[edge]:
            place = np.int64(place_of[places[entry]])
            places[kept], terms[kept] = place, terms[entry] * lifts[labels[larger(place, 0)]]
            kept += (place >= 0) & (weights[edge] > 0)
            entry += 1
        weights[used], ends[used] = weights[edge], kept
        used += kept > begin
    return used


@inlined
def _weakest(
    credits: np.ndarray,
    losses: np.ndarray,
    size: int,
    unit: float,
    price: float,
    keep_first: bool,
) -> int:
    """Return the community to drop next, or −1. Communities with too little weight go first."""
    first = 0
    for index in range(0 if keep_first else size):
        first = index if credits[index] > credits[first] else first
    enough = larger(_LEAST_PART * credits[first], _LEAST_EDGES * unit)
    weakest, least = -1, price * unit
    for index in range(size):
        worth = credits[index] - enough if credits[index] < enough else losses[index]
        if index != first and credits[index] > 0 and worth < least:
            weakest, least = index, worth
    return weakest


@inlined
def _append(
    labels: np.ndarray,
    credits: np.ndarray,
    size: int,
    communities: np.ndarray,
    shares: np.ndarray,
    begin: int,
) -> int:
    """Write one node's shares from `begin` on, the largest first, and return where they end."""
    whole, end = 0.0, begin
    for index in range(size):
        whole += credits[index]
    for index in range(size):
        if credits[index] > 0:
            share, place = np.float32(credits[index] / whole), end
            while place > begin and shares[place - 1] < share:
                communities[place], shares[place] = communities[place - 1], shares[place - 1]
                place -= 1
            communities[place], shares[place] = labels[index], share
            end += 1
    return end


@kernel
def sparse_em_step(
    csr: CSR,
    marks: np.ndarray,
    lists: np.ndarray,
    shares: np.ndarray,
    lifts: np.ndarray,
    price: float,
    background: float,
    keep_labels: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float, float]:
    """Return the block's new offsets, communities and shares, each node's largest first; the
    positive weight that leads to none of a node's communities; and how much would by chance.

    `marks` and `lists` are the packed shares, and `shares` is a float32 view of `lists`.
    `lifts[c]` is Σd / volume(c), and `background` the part of the weight that ignores the
    communities. A further community must raise the log-likelihood by `price`. With `keep_labels`,
    a node joins only its neighbours' first communities, and its own stays first if it has a lift.
    """
    indptr, indices, weights, offset = csr
    rows, longest = len(indptr) - 1, longest_row(indptr)
    # A count that began as a plain 0 would have each helper compiled for that constant too.
    zero: Any = np.int64(0)
    if not len(lists):
        # `unpack` reads a list even for a node that has none.
        lists, shares = full(5, 0, np.int32), full(5, 0, np.float32)
    keys, sums, slots = new_tally(smaller(MOST * longest, len(lifts)))
    reached, touched = full(len(keys), 0, np.uint8), full(len(keys), 0, np.float64)
    # For each of a node's edges: the weight, and where its terms end. A term is one share of the
    # neighbour: its community and later its place, its value, and the edge's weight again.
    edge_weights, ends = empty(longest, np.float64), empty(longest + 1, np.int64)
    places, terms = empty(MOST * longest, np.int32), empty(MOST * longest, np.float64)
    term_weights = empty(MOST * longest, np.float64)
    labels, work = empty(MOST + 1, np.int32), full((3, MOST + 1), 0, np.float64)
    credits, losses = work[_CREDITS], work[_LOSSES]
    new_offsets, out = full(rows + 1, 0, np.int64), zero
    new_communities, new_shares = empty(MOST * rows, np.int32), empty(MOST * rows, np.float32)
    stray = could_stray = 0.0

    for row in range(rows):
        node, strength, squares = offset + row, 0.0, 0.0
        filled = count = edges = size = zero
        current = marks[node] if marks[node] >= 0 else lists[~marks[node] + 1]
        mask = mask_for(smaller(MOST * (indptr[row + 1] - indptr[row]), len(lifts)))
        for at in range(indptr[row], indptr[row + 1]):
            prefetch_packed(marks, lists, indices, at)
            other, weight = indices[at], np.float64(weight_at(weights, at))
            if other == node:
                continue
            count = unpack(marks[other], lists, shares, weight, places, terms, term_weights, count)
            edge_weights[edges], ends[edges], positive = weight, count, larger(weight, 0.0)
            edges, strength, squares = edges + 1, strength + positive, squares + positive * positive
        for term in range(count):
            slot = slot_of(keys, mask, places[term])
            filled, places[term] = claim(keys, slots, filled, slot, places[term]), slot
            sums[slot] += term_weights[term] * terms[term]
            touched[slot] += larger(term_weights[term], 0.0)
        for edge in range(edges * keep_labels):
            reached[places[ends[edge - 1] if edge else 0]] |= edge_weights[edge] > 0

        # Σw²/Σw is the weight of one of this node's edges, so the weights' scale plays no part.
        unit = squares / strength if strength else 1.0
        heaviest = 0.0
        for index in range(filled):
            # What the background alone would bring is no sign of belonging.
            slot = slots[index]
            sums[slot] -= background * strength / larger(lifts[keys[slot]], 1.0)
            heaviest = larger(heaviest, sums[slot])
        # No community can be credited with more than the edges that touch it.
        hopeless = smaller(larger(_LEAST_EDGES * unit, 0.75 * _LEAST_PART * heaviest), heaviest)
        # A node whose community is gone takes any that it reaches.
        hopeless, least = (hopeless, 0.6 * unit) if lifts[current] else (0.0, 0.0)
        for index in range(filled):
            slot = slots[index]
            if keys[slot] == current:
                rank = np.inf
            elif touched[slot] >= hopeless and (reached[slot] or not keep_labels):
                rank = sums[slot]
            else:
                continue
            if rank > least and lifts[keys[slot]]:
                size = _shortlist(keys[slot], rank, labels, credits, size)
        stays = keep_labels and lifts[current] > 0
        if size < 2 or (stays and labels[0] != current):
            labels[0], credits[0], size = labels[0] if size and not stays else current, 1.0, 1
        else:
            for index in range(size):
                credits[index] = larger(sums[slot_of(keys, mask, labels[index])], 0.01 * unit)
            for index in range(filled):
                sums[slots[index]] = -1
            for index in range(size):
                sums[slot_of(keys, mask, labels[index])] = index
            edges = _keep_listed(edges, edge_weights, ends, places, terms, sums, labels, lifts)
            while True:
                for step in range(_EM_STEPS):
                    is_last = step == _EM_STEPS - 1
                    _credit(
                        edges,
                        edge_weights,
                        ends,
                        places,
                        terms,
                        strength,
                        background,
                        work,
                        is_last,
                    )
                weakest = _weakest(credits, losses, size, unit, price, stays)
                if weakest < 0:
                    break
                credits[weakest] = 0
            for index in range(size * stays):
                credits[0] = larger(credits[0], credits[index])

        outside = by_chance = strength
        for index in range(size):
            if credits[index] > 0:
                outside -= touched[slot_of(keys, mask, labels[index])]
                by_chance -= strength / lifts[labels[index]] if lifts[labels[index]] else 0.0
        stray, could_stray = stray + larger(outside, 0.0), could_stray + larger(by_chance, 0.0)

        for index in range(filled):
            slot = slots[index]
            keys[slot], sums[slot], touched[slot], reached[slot] = -1, 0.0, 0.0, 0
        out = _append(labels, credits, size, new_communities, new_shares, out)
        new_offsets[row + 1] = out
    return new_offsets, new_communities[:out], new_shares[:out], stray, could_stray
