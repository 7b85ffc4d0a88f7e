"""A small hash table that adds up one node's edge weights by community.

Unlike an array with a place for every community, it stays in the first-level cache. The CPU cannot
predict whether a key is new, so no branch depends on that.
"""

import numpy as np

from wdcmm_dask.kernels.jit import helper, inlined
from wdcmm_dask.kernels.primitives import empty, full, larger, smaller


@helper
def new_tally(entries: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the keys, their sums, and room to list the used slots. A free slot has −1 and 0."""
    size = mask_for(entries) + np.uint64(1)
    keys, sums = full(size, -1, np.int32), full(size, 0, np.float64)
    return keys, sums, empty(entries + 1, np.uint32)


@inlined
def mask_for(entries: int) -> np.uint64:
    """Return the slot mask, so that a node with few entries uses only the table's start."""
    size = 256
    while size < 4 * entries:
        size *= 4
    return np.uint64(size - 1)


@inlined
def slot_of(keys: np.ndarray, mask: np.uint64, key: int) -> np.uint64:
    """Return the key's slot, or the free slot where it belongs."""
    slot = (np.uint64(key) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(33)) & mask
    while smaller(np.uint32(keys[slot] ^ key), np.uint32(~keys[slot])):
        slot = (slot + np.uint64(1)) & mask
    return slot


@inlined
def claim(keys: np.ndarray, slots: np.ndarray, filled: int, slot: np.uint64, key: int) -> int:
    """List the slot unless it is in use, and return how many are."""
    is_new = keys[slot] < 0
    keys[slot], slots[np.uint64(filled)] = key, slot
    return filled + is_new


@helper
def longest_row(indptr: np.ndarray) -> int:
    longest = 0
    for row in range(len(indptr) - 1):
        longest = larger(longest, indptr[row + 1] - indptr[row])
    return longest
