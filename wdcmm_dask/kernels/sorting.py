"""Sorting integers, with a payload."""

import numpy as np

from wdcmm_dask.kernels.jit import kernel


@kernel
def radix_sort(
    keys: np.ndarray, payload: np.ndarray, spare_keys: np.ndarray, spare_payload: np.ndarray
) -> None:
    """Sort unsigned `keys` in place, and `payload` with them. The spares are scratch space."""
    size = len(keys)
    varying = np.uint64(0)
    for at in range(size):
        varying |= np.uint64(keys[at] ^ keys[0])
    bits = 11 if size > 4096 else 8
    mask = np.uint64((1 << bits) - 1)
    starts = np.empty(1 << bits, np.int64)
    in_spare = False
    for low_bit in range(0, 64, bits):
        shift = np.uint64(low_bit)
        if (varying >> shift) & mask == 0:
            continue
        starts[:] = 0
        for at in range(size):
            starts[(np.uint64(keys[at]) >> shift) & mask] += 1
        filled = 0
        for bucket in range(len(starts)):
            starts[bucket], filled = filled, filled + starts[bucket]
        for at in range(size):
            digit = (np.uint64(keys[at]) >> shift) & mask
            place = np.uint64(starts[digit])
            starts[digit] += 1
            spare_keys[place] = keys[at]
            spare_payload[place] = payload[at]
        keys, spare_keys = spare_keys, keys
        payload, spare_payload = spare_payload, payload
        in_spare = not in_spare
    if in_spare:
        for at in range(size):
            spare_keys[at] = keys[at]
            spare_payload[at] = payload[at]
