"""Numbering integers and texts in their sorted order.

Every value is sorted. A hash table would be quicker while it fits in the cache, but takes two to
four times as long where most values differ, as they do in a chunk of a large graph.
"""

from collections.abc import Sequence

import numpy as np

from wdcmm_dask.kernels.jit import kernel
from wdcmm_dask.kernels.simd import prefetch, upcoming
from wdcmm_dask.kernels.sorting import radix_sort

#: The bytes of text in one key. Its last byte counts what is left, up to one more than this.
_STEP = 7


@kernel
def translate(codes: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    """out = table[codes], without NumPy's copy of the codes to 64 bits."""
    for at in range(len(codes)):
        out[at] = table[codes[at]]


@kernel
def mark(codes: np.ndarray, bit: int, flags: np.ndarray) -> None:
    for code in codes:
        flags[code] |= bit


def factorize(arrays: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct values of int64 or uint64 arrays, and each value's uint32 position."""
    dtype = arrays[0].dtype
    sign_bit = np.uint64(1 << 63 if dtype.kind == "i" else 0)
    keys = np.concatenate(arrays).view(np.uint64)
    keys ^= sign_bit
    order, codes = np.arange(len(keys), dtype=np.uint32), np.empty(len(keys), np.uint32)
    radix_sort(keys, order, np.empty_like(keys), codes)
    count = _number_runs(keys, order, codes)
    return (keys[:count] ^ sign_bit).view(dtype), codes


def factorize_texts(offsets: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where to find each distinct text, in the order of their bytes, and each text's position.

    Text i is `data[offsets[i] : offsets[i + 1]]`.
    """
    size = len(offsets) - 1
    order, codes = np.arange(size, dtype=np.uint32), np.empty(size, np.uint32)
    heads = _sort_texts(offsets, data, order, codes)
    codes[order] = np.cumsum(heads, dtype=np.uint32) - np.uint32(1)
    return order[heads], codes


@kernel
def _number_runs(keys: np.ndarray, order: np.ndarray, codes: np.ndarray) -> int:
    """Move the distinct sorted `keys` to the front, code each one's origin, and count them."""
    if not len(keys):
        return 0
    last, before = np.uint64(0), keys[0]
    for at in range(len(keys)):
        prefetch(codes, (upcoming(order, at),))
        key = keys[at]
        last += np.uint64(key != before)
        keys[last], codes[order[at]], before = key, last, key
    return int(last) + 1


@kernel
def _sort_texts(
    offsets: np.ndarray, data: np.ndarray, order: np.ndarray, spare_order: np.ndarray
) -> np.ndarray:
    """Sort `order` a few bytes at a time, and mark where a text differs from the one before."""
    size = len(order)
    keys, spare_keys = np.empty(size, np.uint64), np.empty(size, np.uint64)
    heads = np.zeros(size, np.bool_)
    tied, depth = [(0, size)], 0
    while tied:
        # All keys first: apart from the sorting, these scattered reads can be fetched ahead.
        for low, high in tied:
            for at in range(low, high):
                prefetch(offsets, (upcoming(order, at),))
                prefetch(data, (offsets[order[min(at + 16, size - 1)]] + depth,))
                keys[at] = _key(data, offsets[order[at]] + depth, offsets[order[at] + 1])
        groups, tied, depth = tied, tied[:0], depth + _STEP
        for low, high in groups:
            # Most groups are one text repeated, and radix_sort would allocate before it saw that.
            for at in range(low + 1, high):
                if keys[at] != keys[low]:
                    radix_sort(keys[low:high], order[low:high], spare_keys, spare_order)
                    break
            first = low
            for at in range(low + 1, high + 1):
                if at == high or keys[at] != keys[first]:
                    heads[first] = True
                    if at - first > 1 and keys[first] & np.uint64(255) > _STEP:
                        tied.append((first, at))
                    first = at
    return heads


@kernel
def _key(data: np.ndarray, at: int, end: int) -> np.uint64:
    """The next bytes of a text, as a number that sorts as they do."""
    word = np.uint64(min(end - at, _STEP + 1))
    for step in range(min(end - at, _STEP)):
        word |= np.uint64(data[np.uint64(at + step)]) << np.uint64(56 - 8 * step)
    return word
