"""Sets of numbers as bitmaps. A member's place among the others is its rank."""

import numpy as np

from wdcmm_dask.kernels.jit import inlined, kernel
from wdcmm_dask.kernels.primitives import empty, full, smaller
from wdcmm_dask.kernels.simd import count_bits

_ONE = np.uint64(1)


@inlined
def mark(bits: np.ndarray, number: int | np.uint64) -> None:
    at = np.uint64(number)
    bits[at >> np.uint64(6)] |= _ONE << (at & np.uint64(63))


@inlined
def has(bits: np.ndarray, number: int) -> bool:
    at = np.uint64(number)
    return bits[at >> np.uint64(6)] >> (at & np.uint64(63)) & _ONE != 0


@inlined
def rank_of(bits: np.ndarray, ranks: np.ndarray, number: int) -> np.uint64:
    """Return how many members are below `number`. An empty bitmap stands for all numbers."""
    at = np.uint64(number)
    if not len(bits):
        return at
    word = at >> np.uint64(6)
    return np.uint64(ranks[word]) + count_bits(bits[word] & ((_ONE << (at & np.uint64(63))) - _ONE))


@kernel
def mark_all(bits: np.ndarray, numbers: np.ndarray) -> None:
    for number in numbers:
        mark(bits, number)


@kernel
def count_before(bits: np.ndarray) -> np.ndarray:
    """Return the number of members before each word, and then their total."""
    ranks = empty(len(bits) + 1, np.uint32)
    ranks[0] = 0
    for word in range(len(bits)):
        ranks[word + 1] = ranks[word] + count_bits(bits[word])
    return ranks


@kernel
def ranks_of(bits: np.ndarray, ranks: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    out = empty(len(numbers), np.uint32)
    for at in range(len(numbers)):
        out[at] = rank_of(bits, ranks, numbers[at])
    return out


@kernel
def members(bits: np.ndarray, low: int, high: int) -> np.ndarray:
    """Return the members from `low` to `high`, as offsets from `low`."""
    found, count = empty(high - low, np.uint32), 0
    for word in range(low // 64, smaller((high + 63) // 64, len(bits))):
        left = bits[word]
        while left:
            number = 64 * word + np.int64(count_bits(~left & (left - _ONE)))
            left &= left - _ONE
            if low <= number < high:
                found[count] = number - low
                count += 1
    return found[:count]


@kernel
def select_by_rank(chosen: np.ndarray, bits: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Return the bitmap of the members whose ranks are set in `chosen`."""
    out = full(len(bits), 0, np.uint64)
    for word in range(len(bits)):
        first, shift = ranks[word] >> 6, np.uint64(ranks[word] & 63)
        picks, left = chosen[first] >> shift, bits[word]
        if shift and first + 1 < len(chosen):
            picks |= chosen[first + 1] << (np.uint64(64) - shift)
        own = np.uint64(0)
        while picks and left:
            own |= left & ~(left - _ONE) & (np.uint64(0) - (picks & _ONE))
            left &= left - _ONE
            picks >>= _ONE
        out[word] = own
    return out
