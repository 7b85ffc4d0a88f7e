"""Shares in the form that their neighbours read.

A node's mark is its one community, or else ~position in `lists`. There stands the count of its
communities, and then each one with the bits of its float32 share.
"""

import numpy as np

from wdcmm_dask.kernels.jit import inlined, kernel
from wdcmm_dask.kernels.primitives import empty, larger, smaller
from wdcmm_dask.kernels.simd import kept_if, prefetch

_U = tuple(map(np.uint64, range(5)))


@kernel
def pack(
    offsets: np.ndarray, communities: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    rows, end = len(offsets) - 1, 0
    marks, lists = empty(rows, np.int32), empty(rows + 2 * len(communities), np.int32)
    for row in range(rows):
        first, count = offsets[row], offsets[row + 1] - offsets[row]
        marks[row] = communities[first] if count == 1 else ~end
        if count != 1:
            lists[end] = count
            for at in range(count):
                lists[end + 1 + 2 * at] = communities[first + at]
                lists[end + 2 + 2 * at] = shares[first + at]
            end += 1 + 2 * count
    return marks, lists[:end]


@kernel
def take_packed(
    marks: np.ndarray, lists: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    new_marks, new_lists, end = empty(len(rows), np.int32), empty(len(lists), np.int32), 0
    for at in range(len(rows)):
        mark = marks[rows[at]]
        new_marks[at] = mark if mark >= 0 else ~end
        if mark < 0:
            for entry in range(~mark, ~mark + 1 + 2 * lists[~mark]):
                new_lists[end] = lists[entry]
                end += 1
    return new_marks, new_lists[:end]


@kernel
def shift_marks(marks: np.ndarray, by: int, out: np.ndarray) -> None:
    for at in range(len(marks)):
        out[at] = marks[at] - by * (marks[at] < 0)


@inlined
def prefetch_packed(marks: np.ndarray, lists: np.ndarray, indices: np.ndarray, at: int) -> None:
    """Two trips to memory lead to a neighbour's list, and each is begun some entries ahead."""
    last = np.uint64(len(indices) - 1)
    prefetch(marks, (indices[smaller(np.uint64(at) + np.uint64(160), last)],))
    mark = marks[indices[smaller(np.uint64(at) + np.uint64(64), last)]]
    # A list of two communities may reach into the next cache line.
    prefetch(lists, (larger(~mark, 0),))
    prefetch(lists, (larger(~mark, 0) + 4,))


@inlined
def unpack(
    mark: int,
    lists: np.ndarray,
    shares: np.ndarray,
    weight: float,
    communities: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    end: int,
) -> int:
    """Append a node's shares, each with `weight`, and return the new end.

    Two are always written, as a branch on how many there are would often be guessed wrong.
    """
    mixed = np.int64(mark) >> 63
    at, to = np.uint64(~mark & mixed), np.uint64(end)
    count = (lists[at] - 1 & mixed) + 1
    communities[to] = lists[at + _U[1]] & mixed | mark & ~mixed
    values[to] = kept_if(mark < 0, shares[at + _U[2]]) + kept_if(mark >= 0, np.float32(1))
    communities[to + _U[1]], values[to + _U[1]] = lists[at + _U[3]], shares[at + _U[4]]
    weights[to] = weights[to + _U[1]] = weight
    for index in range(2, count):
        entry = np.int64(at) + 1 + 2 * index
        communities[end + index], values[end + index] = lists[entry], shares[entry + 1]
        weights[end + index] = weight
    return end + count
