"""Loops for a hierarchy of communities, and for limits on their sizes."""

import numpy as np

from wdcmm_dask.kernels.components import root_of
from wdcmm_dask.kernels.jit import inlined, kernel
from wdcmm_dask.kernels.primitives import empty, full, larger, smaller
from wdcmm_dask.kernels.simd import prefetch, upcoming
from wdcmm_dask.kernels.weights import CSR, weight_at


@kernel
def inside_entries(
    csr: CSR, labels: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return, as CSR, the entries of `rows` that lead to another node with the same label."""
    indptr, indices, weights, offset = csr
    ends, filled = full(len(rows) + 1, 0, np.int64), np.uint64(0)
    columns, kept = empty(len(indices) + 1, np.uint32), empty(len(indices) + 1, np.float32)
    for at in range(len(rows)):
        node = offset + rows[at]
        for entry in range(np.uint64(indptr[rows[at]]), np.uint64(indptr[rows[at] + 1])):
            prefetch(labels, (upcoming(indices, entry),))
            other = indices[entry]
            columns[filled], kept[filled] = other, weight_at(weights, entry)
            filled += np.uint64((labels[other] == labels[node]) & (other != node))
        ends[at + 1] = filled
    return ends, columns[:filled], kept[:filled]


@kernel
def best_lifts(csr: CSR, volumes: np.ndarray) -> np.ndarray:
    """Return each row's largest ratio of an edge's weight to its ends' two volumes, or 0."""
    indptr, indices, weights, offset = csr
    lifts = full(len(indptr) - 1, 0, np.float64)
    for row in range(len(lifts)):
        for entry in range(indptr[row], indptr[row + 1]):
            other, weight = indices[entry], weight_at(weights, entry)
            if weight > 0 and other != offset + row:
                lifts[row] = larger(lifts[row], weight / (volumes[offset + row] * volumes[other]))
    return lifts


@kernel
def sums_by_meeting(
    csr: CSR,
    paths: np.ndarray,
    activities: np.ndarray,
    sign: float,
    lightest: float,
    least_cap: float,
    rates: np.ndarray,
) -> np.ndarray:
    """Return Σ w and Σ w² / activities, as (2, steps, rows), by the step at which ends meet.

    A row of `paths` has a node's ever coarser labels. Ends that have met at the first, or do not
    by the last, are left out, and so are weights up to `lightest`. w is the part of this sign,
    capped at `least_cap` plus the row's rate times the two activities.
    """
    indptr, indices, weights, offset = csr
    rows, steps = len(indptr) - 1, paths.shape[1] - 1
    sums = full((2, steps, rows), 0, np.float64)
    for row in range(rows):
        node = offset + row
        for entry in range(indptr[row], indptr[row + 1]):
            other, weight = indices[entry], sign * weight_at(weights, entry)
            if weight <= lightest or paths[other, steps] != paths[node, steps]:
                continue
            step = steps
            while step >= 0 and paths[other, step] == paths[node, step]:
                step -= 1
            if step >= 0:
                exposure = activities[node] * activities[other]
                weight = smaller(weight, least_cap + rates[row] * exposure)
                sums[0, step, row] += weight
                sums[1, step, row] += weight * weight / exposure
    return sums


@inlined
def _breadth_first(csr: CSR, regions: np.ndarray, queue: np.ndarray, first: int, most: int) -> int:
    """Search breadth first from `queue[first]`, by positive edges. Return the queue's end."""
    indptr, indices, weights, _ = csr
    seed, end = queue[first], first + 1
    regions[seed] = seed
    while first < end:
        node, first = queue[first], first + 1
        for entry in range(indptr[node], indptr[node + 1]):
            if end == most:
                return end
            if regions[indices[entry]] < 0 and weight_at(weights, entry) > 0:
                regions[indices[entry]], queue[end] = seed, indices[entry]
                end += 1
    return end


@kernel
def grown_regions(csr: CSR, seeds: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return connected regions of up to `sizes[seed]` nodes, each named after its seed.

    A component is swept from the first of `seeds` in it, so each region begins beside the last.
    """
    nodes = len(seeds)
    regions, order = full(nodes, -1, np.int32), empty(nodes, np.int32)
    queue, swept = empty(nodes, np.int32), 0
    for seed in seeds:
        if regions[seed] < 0:
            order[swept] = seed
            swept = _breadth_first(csr, regions, order, swept, nodes)
    regions = full(nodes, -1, np.int32)
    for seed in order:
        if regions[seed] < 0:
            queue[0] = seed
            _breadth_first(csr, regions, queue, 0, sizes[seed])
    return regions


@inlined
def _add_ties(
    csr: CSR,
    parents: np.ndarray,
    following: np.ndarray,
    first: int,
    ties: np.ndarray,
    met: np.ndarray,
) -> int:
    """Add a community's edge weights to `ties`, by neighbouring root. Return the count in `met`."""
    indptr, indices, weights, _ = csr
    member, seen = first, 0
    while True:
        for entry in range(indptr[member], indptr[member + 1]):
            other = root_of(parents, indices[entry])
            met[seen] = other
            ties[other] += weight_at(weights, entry)
            seen += 1
        member = int(following[member])
        if member == first:
            return seen


@kernel
def join_small(
    csr: CSR, order: np.ndarray, sizes: np.ndarray, volumes: np.ndarray, least: int, most: int
) -> np.ndarray:
    """Return each community's new label, once those below `least` nodes have joined a neighbour.

    In this `order`, each joins the neighbour with the most weight beyond chance, among those with a
    positive net weight and room below `most`. `volumes` are divided by the root of their sum.
    Both `volumes` and `sizes` are changed in place.
    """
    _, indices, _, _ = csr
    count = len(sizes)
    parents, following = empty(count, np.uint32), empty(count, np.int32)
    for label in range(count):
        parents[label] = following[label] = label
    ties, met = full(count, 0, np.float64), empty(len(indices), np.int32)
    for first in order:
        small = int(first)
        while parents[small] == small and sizes[small] < least:
            seen = _add_ties(csr, parents, following, small, ties, met)
            best, target = -np.inf, count
            for at in range(seen):
                other = int(met[at])
                gain = np.float32(ties[other]) - volumes[small] * volumes[other]
                fits = other != small and sizes[small] + sizes[other] <= most
                if fits and ties[other] > 0 and (gain > best or (gain == best and other < target)):
                    best, target = gain, other
            for at in range(seen):
                ties[met[at]] = 0
            if target == count:
                break
            # Swapping two links makes one ring of two rings of members.
            following[small], following[target] = following[target], following[small]
            if sizes[target] >= least:
                small, target = target, small
            parents[target] = small
            sizes[small] += sizes[target]
            volumes[small] += volumes[target]
    for label in range(count):
        parents[label] = root_of(parents, np.uint32(label))
    return parents.view(np.int32)
