"""Sums by community, for nodes that have one label each."""

import numpy as np

from wdcmm_dask.kernels.jit import inlined, kernel
from wdcmm_dask.kernels.primitives import empty, full, smaller
from wdcmm_dask.kernels.simd import (
    LANES,
    fma,
    kept_if,
    load,
    maximum,
    prefetch,
    splat,
    store,
    upcoming,
)
from wdcmm_dask.kernels.weights import CSR, prefetch_weight, weight_at

#: The columns that `add_nodes` fills.
SUMS = 12


@kernel
def compact(labels: np.ndarray, bound: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the labels renumbered in order of first appearance, and the old label of each."""
    numbers, out = full(bound, -1, np.int32), empty(len(labels), np.int32)
    olds, count = empty(bound, np.int32), 0
    for node in range(len(labels)):
        label = np.uint32(labels[node])
        if numbers[label] < 0:
            numbers[label], olds[count] = count, label
            count += 1
        out[node] = numbers[label]
    return out, olds[:count]


@kernel
def add_by_label(labels: np.ndarray, values: np.ndarray, sums: np.ndarray) -> None:
    """Add values[i, node] to sums[label, i], in the nodes' order."""
    for node in range(len(labels)):
        for at in range(len(values)):
            sums[np.uint32(labels[node]), at] += values[at, node]


@kernel
def internal_weights(csr: CSR, labels: np.ndarray) -> np.ndarray:
    """Return each row's net weight, negative weight and positive edges within its community."""
    indptr, indices, weights, offset = csr
    out = empty((3, len(indptr) - 1), np.float64)
    for row in range(len(indptr) - 1):
        label, net, size, count = labels[offset + row], 0.0, 0.0, np.int64(0)
        for at in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            prefetch(labels, (upcoming(indices, at),))
            weight = np.float64(kept_if(labels[indices[at]] == label, weight_at(weights, at)))
            net += weight
            size += abs(weight)
            count += weight > 0
        out[0, row], out[1, row], out[2, row] = net, (size - net) / 2, count
    return out


@inlined
def _add_node(
    sums: np.ndarray,
    internal: tuple[float, float, float],
    layers: tuple[float, float, float],
) -> None:
    """For the positive weights, the negative weights and the bare positive edges, three columns
    each gain what lies inside, the degree, and its square. The last three count the nodes: all,
    those with a positive edge, and those with several."""
    if layers[0] + layers[1] > 0:
        sums[0] += internal[1]
        for layer in range(3):
            sums[layer] += internal[layer]
            sums[3 + layer] += layers[layer]
            sums[6 + layer] += layers[layer] * layers[layer]
        sums[9] += 1
        sums[10] += layers[2] > 0
        sums[11] += layers[2] > 1


@kernel
def add_nodes(
    labels: np.ndarray,
    internal: np.ndarray,
    degrees: np.ndarray,
    counts: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add each node that has an edge to its label's row of `sums`; for −1, the last."""
    for node in range(len(labels)):
        inside = internal[0, node], internal[1, node], internal[2, node]
        _add_node(sums[labels[node]], inside, (degrees[0, node], degrees[1, node], counts[node]))


@kernel
def add_lanes(
    csr: CSR,
    sides: np.ndarray,
    lanes: np.ndarray,
    degrees: np.ndarray,
    counts: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Do `internal_weights` and `add_nodes` for 16 labellings, into sums[lane, label, side]."""
    indptr, indices, weights, offset = csr
    inside = empty((3, LANES), np.float64)
    for row in range(len(indptr) - 1):
        own, net, negative, count = load(lanes, (offset + row, 0)), splat(0), splat(0), splat(0)
        for at in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            prefetch(lanes, (upcoming(indices, at), 0))
            gaps, weight = load(lanes, (indices[at], 0)) - own, weight_at(weights, at)
            same = maximum(splat(1) - gaps * gaps, splat(0))
            net = fma(same, splat(weight), net)
            negative = fma(same, maximum(splat(-weight), splat(0)), negative)
            count = fma(same, splat(np.float32(weight > 0)), count)
        store(inside, (0, 0), net)
        store(inside, (1, 0), negative)
        store(inside, (2, 0), count)
        layers = degrees[0, row], degrees[1, row], counts[row]
        for lane in range(len(sums)):
            cell = sums[lane, lanes[offset + row, lane], sides[row]]
            _add_node(cell, (inside[0, lane], inside[1, lane], inside[2, lane]), layers)


@kernel
def sum_rows(
    csr: CSR, row_labels: np.ndarray, column_labels: np.ndarray, k: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Add up the entries of a CSR matrix by the labels, below k, of their rows and columns.

    Returns the row labels that occur, in order, and their rows as CSR in float64. Within a row
    the columns have no order. Empty `column_labels` leave the columns as they are.
    """
    indptr, indices, weights, _ = csr
    ends = full(k + 1, 0, np.int64)
    for label in row_labels:
        ends[label + 1] += 1
    present = empty(smaller(k, len(row_labels)), np.int32)
    count = 0
    for label in range(k):
        if ends[label + 1]:
            present[count] = label
            count += 1
        ends[label + 1] += ends[label]
    order = empty(len(row_labels), np.uint32)
    for row in range(len(row_labels)):
        order[ends[row_labels[row]]] = row
        ends[row_labels[row]] += 1

    # Pages of these that stay untouched cost nothing.
    columns, sums = empty(len(indices), np.uint32), empty(len(indices) + 1, np.float64)
    offsets, places = full(count + 1, 0, np.int64), full(k, -1, np.int64)
    filled, at, last, relabel = 0, 0, len(order) - 1, len(column_labels) > 0
    for index in range(count):
        first = filled
        while at < ends[present[index]]:
            prefetch(indptr, (order[smaller(at + 28, last)],))
            ahead = order[smaller(at + 14, last)]
            for line in range(
                indptr[ahead], smaller(indptr[ahead + 1] + 15, indptr[ahead] + 64), 16
            ):
                prefetch(indices, (line,))
                prefetch_weight(weights, line)
            ahead = order[smaller(at + 5, last)]
            for entry in range(np.uint64(indptr[ahead]), np.uint64(indptr[ahead + 1] * relabel)):
                prefetch(column_labels, (indices[entry],))
            row = order[at]
            at += 1
            for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                column = np.uint32(column_labels[indices[entry]]) if relabel else indices[entry]
                # The CPU cannot predict whether a column is new, so this has no branch.
                is_new, sums[filled] = places[column] < first, 0.0
                place = np.uint64(filled if is_new else places[column])
                places[column], columns[place] = place, column
                sums[place] += weight_at(weights, entry)
                filled += is_new
        offsets[index + 1] = filled
    return present[:count], offsets, columns[:filled], sums[:filled]
