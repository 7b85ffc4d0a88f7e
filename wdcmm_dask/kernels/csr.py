"""From numbered edges to CSR row blocks.

Entries are dealt to groups of neighbouring rows, each small enough to be sorted in the CPU's cache.
"""

import numpy as np

from wdcmm_dask.kernels.jit import kernel
from wdcmm_dask.kernels.primitives import empty
from wdcmm_dask.kernels.simd import prefetch, upcoming
from wdcmm_dask.kernels.weights import CSR, weight_at

SUM, MEAN, MAX = range(3)

#: A sum this much smaller than its terms is what rounding leaves of zero.
_CANCELLED = 1e-14
#: Below this, a weight relative to the largest is lost in single precision.
SMALLEST_WEIGHT = 1e-36
#: The most bits that one round of sorting takes.
_DIGIT_BITS = 11
#: A node's number, its group, and its row in that group.
PLACE = np.dtype([("node", np.uint32), ("group", np.uint16), ("row", np.uint16)])


def entry_type(weight_type: np.dtype) -> np.dtype:
    return np.dtype([("column", np.uint32), ("row", np.uint16), ("weight", weight_type)], True)


@kernel
def count_by_group(
    sources: np.ndarray, targets: np.ndarray, groups: np.ndarray, counts: np.ndarray
) -> None:
    """Count each group's entries: two for an edge, one for a loop."""
    for at in range(len(sources)):
        prefetch(groups, (upcoming(sources, at),))
        prefetch(groups, (upcoming(targets, at),))
        counts[groups[sources[at]]] += 1
        counts[groups[targets[at]]] += sources[at] != targets[at]


@kernel
def deal_to_groups(
    sources: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    places: np.ndarray,
    cursor: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write both directions of each edge at the cursor of the group that has the row."""
    for at in range(len(sources)):
        prefetch(places, (upcoming(sources, at),))
        prefetch(places, (upcoming(targets, at),))
        own, other = places[sources[at]], places[targets[at]]
        for _ in range(1 + (sources[at] != targets[at])):
            place = cursor[own["group"]]
            cursor[own["group"]] = place + np.uint64(1)
            prefetch(out, (place + np.uint64(12),))
            entry = out[place]
            entry["column"], entry["row"], entry["weight"] = other["node"], own["row"], weights[at]
            own, other = other, own


def sorted_entries(entries: np.ndarray, spare: np.ndarray, rows: int, nodes: int) -> np.ndarray:
    """Return the entries by row and column, so that the input's order has no effect.

    The result is one of the two arrays, and the other is overwritten.
    """
    column_bits = (nodes - 1).bit_length()
    bits = max(1, column_bits + (rows - 1).bit_length())
    rounds = -(-bits // _DIGIT_BITS)
    width = -(-bits // rounds)
    for shift in range(0, bits, width):
        _sort_by_digit(entries, column_bits, shift, np.zeros(1 << width, np.uint32), spare)
        entries, spare = spare, entries
    return entries


@kernel
def _sort_by_digit(
    entries: np.ndarray, column_bits: int, shift: int, cursor: np.ndarray, out: np.ndarray
) -> None:
    high, low, mask = np.uint64(column_bits), np.uint64(shift), np.uint64(len(cursor) - 1)
    for at in range(len(entries)):
        cursor[(np.uint64(entries[at]["row"]) << high | entries[at]["column"]) >> low & mask] += 1
    filled = np.uint64(0)
    for digit in range(len(cursor)):
        cursor[digit], filled = filled, filled + cursor[digit]
    for at in range(len(entries)):
        own = (np.uint64(entries[at]["row"]) << high | entries[at]["column"]) >> low & mask
        place = cursor[own]
        cursor[own] = place + 1
        out[place] = entries[at]


@kernel
def combine_repeats(
    entries: np.ndarray,
    start: int,
    rule: int,
    unit: float,
    lengths: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.uint64, int, int, int, int]:
    """Merge sorted entries that are equal, drop zeros, and divide the weights by `unit`.

    `lengths` gains each row's entries. Returns the entries kept, and counts of unordered pairs:
    rows merged away, pairs kept, pairs of weight zero, and pairs too light to hold.
    """
    merged = pairs = zeros = too_light = 0
    at = kept = np.uint64(0)
    one, end = np.uint64(1), np.uint64(len(entries))
    while at < end:
        row, column, first = entries[at]["row"], entries[at]["column"], at
        value = entries[at]["weight"] / unit
        bulk = abs(value)
        at += one
        while at < end and entries[at]["column"] == column and entries[at]["row"] == row:
            term = entries[at]["weight"] / unit
            if rule != MAX:
                value, bulk = value + term, bulk + abs(term)
            elif term > value:
                value = term
            at += one
        counted = column >= start + row
        repeats = np.int64(at - first)
        merged += counted * (repeats - 1)
        if abs(value) <= _CANCELLED * bulk:
            zeros += counted
        elif abs(value) < SMALLEST_WEIGHT:
            too_light += counted
        else:
            pairs += counted
            columns[kept], weights[kept] = column, value / repeats if rule == MEAN else value
            lengths[row] += 1
            kept += one
    return kept, merged, pairs, zeros, too_light


@kernel
def signed_degrees(csr: CSR) -> np.ndarray:
    """Return the row sums of A⁺ and of A⁻."""
    indptr, _, weights, _ = csr
    out = empty((2, len(indptr) - 1), np.float64)
    for row in range(len(indptr) - 1):
        positive = negative = np.float64(0)
        for at in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            weight = np.float64(weight_at(weights, at))
            positive += weight if weight > 0 else 0.0
            negative -= weight if weight < 0 else 0.0
        out[0, row], out[1, row] = positive, negative
    return out
