"""Randomness that is a function of a node's number, and so the same in any layout."""

import numpy as np

from wdcmm_dask.kernels.jit import kernel


@kernel
def scramble(value: np.uint64) -> np.uint64:
    """The SplitMix64 finaliser."""
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


@kernel
def _fill(first: int, seed: int, out: np.ndarray) -> None:
    stream = scramble(np.uint64(seed + 1))
    for at in range(len(out)):
        bits = scramble(stream + np.uint64(first + at) * np.uint64(0x9E3779B97F4A7C15))
        out[at] = np.float32(np.int32(bits >> np.uint64(40))) * np.float32(2.0**-24)


def uniform_rows(start: int, rows: int, columns: int, seed: int) -> np.ndarray:
    """Rows start … start + rows of one endless float32 matrix, uniform on [0, 1)."""
    out = np.empty(rows * columns, np.float32)
    _fill(start * columns, seed, out)
    return out.reshape(rows, columns)
