"""Randomness that is a function of a node's number, and so the same in any layout; and hashes."""

import numpy as np

from wdcmm_dask.kernels.jit import helper, kernel
from wdcmm_dask.kernels.primitives import empty


@helper
def scramble(value: np.uint64) -> np.uint64:
    """Return the SplitMix64 finaliser."""
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


@helper
def _uniform(seed: int, position: int) -> np.float32:
    stream = scramble(np.uint64(seed + 1))
    bits = scramble(stream + np.uint64(position) * np.uint64(0x9E3779B97F4A7C15))
    return np.float32(np.int32(bits >> np.uint64(40))) * np.float32(2.0**-24)


@helper
def weighted_draw(weights: np.ndarray, nodes: np.ndarray, seed: int) -> int:
    """Return a position drawn in proportion to `weights`, as the winner of an exponential race.

    Unlike a search in running sums, a race is hardly ever decided by the weights' rounding.
    """
    winner, best = 0, np.inf
    for at in range(len(weights)):
        draw = np.float64(_uniform(seed, nodes[at]))
        # −log(1 − u) ≥ u, which spares most of the logarithms.
        time = -np.log1p(-draw) / weights[at] if draw < best * weights[at] else np.inf
        if time < best:
            winner, best = at, time
    return winner


def uniform_rows(rows: np.ndarray, columns: int, seed: int, low: float = 0) -> np.ndarray:
    """Return some rows of one endless float32 matrix, uniform from `low` to `low` + 1."""
    return _uniform_rows(rows.astype(np.uint32, copy=False), columns, seed, np.float32(low))


@kernel
def _uniform_rows(rows: np.ndarray, columns: int, seed: int, low: np.float32) -> np.ndarray:
    out = empty((len(rows), columns), np.float32)
    for at in range(len(rows)):
        for column in range(columns):
            out[at, column] = _uniform(seed, rows[at] * columns + column) + low
    return out


@kernel
def hash_spans(
    offsets: np.ndarray, data: np.ndarray, valid: np.ndarray, hashes: np.ndarray
) -> None:
    """Mix each valid span of bytes into its row's hash, by FNV-1a."""
    for row in range(len(hashes)):
        value = hashes[row] + np.uint64(1 + valid[row])
        for at in range(offsets[row], offsets[row + valid[row]]):
            value = (value ^ np.uint64(data[np.uint64(at)])) * np.uint64(0x100000001B3)
        hashes[row] = scramble(value)


@kernel
def hash_entries(
    indptr: np.ndarray, indices: np.ndarray, weights: np.ndarray, start: int
) -> np.int64:
    """Return a hash that is a sum over rows, so that its total is the same in any layout."""
    total = np.uint64(0)
    for row in range(len(indptr) - 1):
        own = np.uint64(0)
        for at in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            entry = np.uint64(indices[at]) << np.uint64(32) | np.uint64(weights[at])
            entry *= np.uint64(0x9E3779B97F4A7C15)
            own += entry ^ entry >> np.uint64(29)
        total += scramble(own + scramble(np.uint64(start + row)))
    return np.int64(total)
