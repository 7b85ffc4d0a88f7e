"""Numbering 64-bit ids."""

from collections.abc import Sequence

import numpy as np

from wdcmm_dask.kernels.hashing import scramble
from wdcmm_dask.kernels.jit import kernel
from wdcmm_dask.kernels.simd import aligned_empty, prefetch, upcoming
from wdcmm_dask.kernels.sorting import radix_sort


@kernel
def _encode(
    values: np.ndarray, table: np.ndarray, seen: np.ndarray, count: int, codes: np.ndarray
) -> tuple[int, int]:
    """Code values in order of first sight, until done or the table is half full.

    A table row is (value, code + 1). Returns how many values were coded, and the new count.
    """
    mask = np.uint64(len(table) - 1)
    # A search starts at the head of a cache line, so it seldom leaves the line that was fetched.
    head = mask & ~np.uint64(3)
    for at in range(len(values)):
        prefetch(table, (scramble(upcoming(values, at)) & head, 0))
        value = values[at]
        slot = scramble(value) & head
        # Looking at the whole line at once spares a branch that would be guessed wrong.
        found = np.uint64(0)
        for step in range(4):
            near = slot + np.uint64(step)
            found |= table[near, 1] * np.uint64(table[near, 0] == value)
        if found == 0:
            while table[slot, 1] != 0 and table[slot, 0] != value:
                slot = (slot + np.uint64(1)) & mask
            if table[slot, 1] == 0:
                if 2 * count >= len(table):
                    return at, count
                seen[count] = value
                count += 1
                table[slot, 0], table[slot, 1] = value, count
            found = table[slot, 1]
        codes[at] = found - np.uint64(1)
    return len(values), count


@kernel
def translate(codes: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    """out = table[codes], without NumPy's copy of the codes to 64 bits."""
    for at in range(len(codes)):
        out[at] = table[codes[at]]


def factorize(arrays: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct values of int64 or uint64 arrays, and each value's uint32 position."""
    size = sum(map(len, arrays))
    codes = np.empty(size, np.uint32)
    seen = np.empty(size, np.uint64)
    table = _empty_table(4 << min(size // 4, 1 << 18).bit_length())
    done = count = 0
    for array in arrays:
        rest = _read_only(array.view(np.uint64))
        while len(rest):
            coded, count = _encode(rest, table, seen, count, codes[done:])
            rest, done = rest[coded:], done + coded
            if len(rest):
                table = _empty_table(4 * len(table))
                _encode(_read_only(seen[:count]), table, seen, 0, np.empty(count, np.uint32))
    del table

    dtype = arrays[0].dtype
    sign_bit = np.uint64(1 << 63 if dtype.kind == "i" else 0)
    keys = seen[:count] ^ sign_bit
    order = np.arange(count, dtype=np.uint32)
    radix_sort(keys, order, np.empty_like(keys), np.empty_like(order))
    position = np.empty(count, np.uint32)
    position[order] = np.arange(count, dtype=np.uint32)
    translate(codes, position, codes)
    return (keys ^ sign_bit).view(dtype), codes


def _empty_table(slots: int) -> np.ndarray:
    table = aligned_empty(slots, 2, np.uint64)
    table.fill(0)
    return table


def _read_only(array: np.ndarray) -> np.ndarray:
    # Arrow's arrays are read-only, and numba compiles anew for each kind.
    view = array.view()
    view.flags.writeable = False
    return view
