"""Sorting integers, with a payload."""

import numpy as np

from wdcmm_dask.kernels.jit import helper
from wdcmm_dask.kernels.primitives import empty, larger, smaller

#: Buckets up to this size are left to the closing insertion sort.
_SMALL = 24


@helper
def radix_sort(
    keys: np.ndarray, payload: np.ndarray, spare_keys: np.ndarray, spare_payload: np.ndarray
) -> None:
    """Sort unsigned `keys` in place, and `payload` with them. The spares are scratch space.

    Splitting on the leading bits soon brings a bucket into cache, however wide the keys are.
    """
    ends = empty(4097, np.int64)
    pending = [(0, len(keys))]
    while pending:
        low, high = pending.pop()
        span = range(np.uint64(low), np.uint64(high))
        least, most = ~np.uint64(0), np.uint64(0)
        for at in span:
            least, most = smaller(least, np.uint64(keys[at])), larger(most, np.uint64(keys[at]))
        if least >= most:
            continue
        # Few buckets while the writes go to memory, and about one for each key once in cache.
        buckets = 256 if high - low > 16384 else smaller(high - low, 4096)
        shift = np.uint64(0)
        while (most - least) >> shift >= buckets:
            shift += np.uint64(1)
        ends[:buckets] = 0
        for at in span:
            ends[(np.uint64(keys[at]) - least) >> shift] += 1
            spare_keys[at], spare_payload[at] = keys[at], payload[at]
        filled = low
        for bucket in range(buckets):
            if ends[bucket] > _SMALL:
                pending.append((filled, filled + ends[bucket]))
            ends[bucket], filled = filled, filled + ends[bucket]
        for at in span:
            digit = (np.uint64(spare_keys[at]) - least) >> shift
            place = np.uint64(ends[digit])
            ends[digit] += 1
            keys[place], payload[place] = spare_keys[at], spare_payload[at]

    for at in range(1, len(keys)):
        key, item, hole = keys[at], payload[at], at
        while hole > 0 and keys[hole - 1] > key:
            keys[hole], payload[hole] = keys[hole - 1], payload[hole - 1]
            hole -= 1
        keys[hole], payload[hole] = key, item
