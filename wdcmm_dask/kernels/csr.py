"""From numbered edges to CSR row blocks."""

import numpy as np

from wdcmm_dask.kernels.jit import kernel
from wdcmm_dask.kernels.simd import LANES, count_below, prefetch
from wdcmm_dask.kernels.sorting import radix_sort

SUM, MEAN, MAX = range(3)

#: Up to this length, counting each column's rank beats sorting.
_SHORT_ROW = 256
#: A sum this much smaller than its terms is what rounding leaves of zero.
_CANCELLED = 1e-14
#: Below this, a weight relative to the largest is lost in single precision.
SMALLEST_WEIGHT = 1e-36


def entry_type(weight_type: np.dtype) -> np.dtype:
    return np.dtype([("row", np.uint32), ("column", np.uint32), ("weight", weight_type)])


@kernel
def find_blocks(nodes: np.ndarray, starts: np.ndarray, blocks: np.ndarray) -> None:
    """The block of each node, given each block's first node and then the number of nodes."""
    shift = 0
    while starts[-1] >> shift >= 4096:
        shift += 1
    guesses = np.zeros(4096, np.uint16)
    for later in range(1, len(starts) - 1):
        guesses[((starts[later] - 1) >> shift) + 1 :] = later
    for at in range(len(nodes)):
        block = np.uint64(guesses[np.uint64(nodes[at] >> shift)])
        while nodes[at] >= starts[block + np.uint64(1)]:
            block += np.uint64(1)
        blocks[at] = block


@kernel
def count_by_block(ends: np.ndarray, blocks: np.ndarray, counts: np.ndarray) -> None:
    """Count each block's entries: two for an edge, one for a loop. `ends` is (2, edges)."""
    for at in range(ends.shape[1]):
        counts[blocks[0, at]] += 1
        counts[blocks[1, at]] += ends[0, at] != ends[1, at]


@kernel
def deal_to_blocks(
    ends: np.ndarray, blocks: np.ndarray, weights: np.ndarray, cursor: np.ndarray, out: np.ndarray
) -> None:
    """Write both directions of each edge at the cursor of the block that owns the row."""
    for at in range(ends.shape[1]):
        for side in range(2):
            if side == 0 or ends[0, at] != ends[1, at]:
                entry = out[np.uint64(cursor[blocks[side, at]])]
                cursor[blocks[side, at]] += 1
                entry["row"], entry["column"] = ends[side, at], ends[1 - side, at]
                entry["weight"] = weights[at]


@kernel
def count_by_row(entries: np.ndarray, start: int, counts: np.ndarray) -> None:
    for at in range(len(entries)):
        counts[np.uint64(entries[at]["row"] - start)] += 1


@kernel
def deal_to_groups(
    entries: np.ndarray, start: int, shift: int, cursor: np.ndarray, out: np.ndarray
) -> None:
    """Write each entry at the cursor of its group of 2^shift rows."""
    for at in range(len(entries)):
        group = np.uint64((entries[at]["row"] - start) >> shift)
        place = np.uint64(cursor[group])
        cursor[group] += 1
        prefetch(out, (place + np.uint64(8),))
        out[place] = entries[at]


@kernel
def deal_to_rows(
    entries: np.ndarray, start: int, cursor: np.ndarray, columns: np.ndarray, weights: np.ndarray
) -> None:
    """Write each entry at the cursor of its row; quick if nearby rows come together."""
    for at in range(len(entries)):
        # The writes jump about within one group, so the CPU cannot guess the next group's lines.
        prefetch(columns, (min(at + 65536, len(entries) - 1),))
        prefetch(weights, (min(at + 65536, len(entries) - 1),))
        row = np.uint64(entries[at]["row"] - start)
        place = np.uint64(cursor[row])
        cursor[row] += 1
        columns[place], weights[place] = entries[at]["column"], entries[at]["weight"]


@kernel
def sort_rows(indptr: np.ndarray, columns: np.ndarray, weights: np.ndarray, longest: int) -> None:
    """Order each row by column, so that the matrix does not depend on the input's order."""
    spare_columns = np.empty(longest + LANES, columns.dtype)
    spare_weights = np.empty(longest + LANES, weights.dtype)
    ties = np.empty(_SHORT_ROW, np.int64)
    for row in range(len(indptr) - 1):
        start, size = indptr[row], indptr[row + 1] - indptr[row]
        if size > _SHORT_ROW:
            stop = start + size
            radix_sort(columns[start:stop], weights[start:stop], spare_columns, spare_weights)
            continue
        for at in range(size):
            spare_columns[at] = columns[np.uint64(start + at)]
            spare_weights[at] = weights[np.uint64(start + at)]
            ties[at] = 0
        for at in range(LANES):
            spare_columns[np.uint64(size + at)] = 0xFFFFFFFF
        for at in range(size):
            rank = 0
            for chunk in range((size + LANES - 1) // LANES):
                rank += count_below(spare_columns, (chunk * LANES,), spare_columns[at])
            place = np.uint64(start + rank + ties[np.uint64(rank)])
            ties[np.uint64(rank)] += 1
            columns[place] = spare_columns[at]
            weights[place] = spare_weights[at]


@kernel
def combine_repeats(
    indptr: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    start: int,
    rule: int,
    unit: float,
    combined: np.ndarray,
) -> tuple[int, int, int, int]:
    """Merge equal columns of sorted rows and drop zeros, compacting `indptr` and `columns`.

    `combined` gets the weights divided by `unit`. Returns counts of unordered pairs:
    rows merged away, pairs kept, pairs of weight zero, and pairs too light to hold.
    """
    merged = pairs = zeros = too_light = 0
    at = kept = np.uint64(0)
    one = np.uint64(1)
    for row in range(len(indptr) - 1):
        end = np.uint64(indptr[row + 1])
        while at < end:
            column, first = columns[at], at
            value = weights[at] / unit
            bulk = abs(value)
            at += one
            while at < end and columns[at] == column:
                term = weights[at] / unit
                value = max(value, term) if rule == MAX else value + term
                bulk += 0.0 if rule == MAX else abs(term)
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
                columns[kept] = column
                combined[kept] = value / repeats if rule == MEAN else value
                kept += one
        indptr[row + 1] = kept
    return merged, pairs, zeros, too_light


@kernel
def signed_degrees(indptr: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out[0] and out[1] get the row sums of A⁺ and of A⁻."""
    for row in range(len(indptr) - 1):
        positive = negative = np.float64(0)
        for at in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            positive += max(weights[at], np.float32(0))
            negative += max(-weights[at], np.float32(0))
        out[0, row], out[1, row] = positive, negative
