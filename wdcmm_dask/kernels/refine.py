"""One step of EM for the Poisson model, fused into a single pass over a block.

Row i of `split` says how node i's edge weight divides among the communities. `affinity[0]` and
`affinity[1]` are the k × k rates of positive and of negative edges, padded to whole vectors.
An edge (i, j) is credited to the communities (c, d) in proportion to
split[i, c] · affinity[c, d] · split[j, d].
"""

import numpy as np

from wdcmm_dask.kernels.jit import kernel
from wdcmm_dask.kernels.simd import (
    LANES,
    accumulate,
    fma,
    largest,
    load,
    maximum,
    prefetch,
    splat,
    store,
    total,
    upcoming,
)

#: Edges handled at a time: their neighbours' rows are still in cache when they are read again.
_RUN = 128
#: What thinning leaves of a share, and the least share; from zero, none could grow again.
_LEFT, _LEAST = 0.03, 1e-6


@kernel
def em_step(
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    start: int,
    split: np.ndarray,
    affinity: np.ndarray,
    thinning: float,
    out: np.ndarray,
    flows: np.ndarray,
    volumes: np.ndarray,
) -> None:
    """Write the block's new rows of `split` to `out`.

    `thinning` edges' worth of weight is taken off each of a node's communities. `volumes` gains
    the weight that each community is left with. Unless `flows` is empty, flows[layer, c, d] gains
    the weight credited to (c, d), over affinity[layer, c, d].
    """
    layers, k, width = affinity.shape
    rates = np.zeros((2, width), np.float32)
    pulls = np.zeros((2, width), np.float32)
    ratios = np.empty(_RUN, np.float32)
    zero = np.float32(0)
    for row in range(len(indptr) - 1):
        node = np.uint64(start + row)
        for layer in range(layers):
            for column in range(0, width, LANES):
                rate = splat(0)
                for c in range(k):
                    rate = fma(splat(split[node, c]), load(affinity, (layer, c, column)), rate)
                store(rates, (layer, column), rate)
                store(pulls, (layer, column), splat(0))

        strength = squares = 0.0
        for first in range(indptr[row], indptr[row + 1], _RUN):
            size = min(_RUN, indptr[row + 1] - first)
            for step in range(size):
                at = np.uint64(first + step)
                weight, expected = weights[at], splat(0)
                for column in range(0, width, LANES):
                    prefetch(split, (upcoming(indices, at), column))
                    rate = load(rates, (weight < 0, column))
                    expected = fma(rate, load(split, (indices[at], column)), expected)
                ratios[step] = weight / max(total(expected), np.float32(1e-20))
                strength += abs(weight)
                squares += np.float64(weight) * weight
            for layer in range(layers):
                sign = np.float32(1 - 2 * layer)
                for column in range(0, width, LANES):
                    pull = splat(0)
                    for step in range(size):
                        other = load(split, (indices[np.uint64(first + step)], column))
                        pull = fma(splat(max(sign * ratios[step], zero)), other, pull)
                    store(pulls, (layer, column), load(pulls, (layer, column)) + pull)

        peak = zero
        for column in range(0, width, LANES):
            credit = splat(0)
            for layer in range(layers):
                for d in range(k):
                    credit = fma(splat(pulls[layer, d]), load(affinity, (layer, d, column)), credit)
            credit = credit * load(split, (node, column))
            store(out, (row, column), credit)
            peak = max(peak, largest(credit))
        if peak == 0:
            continue

        # Σw²/Σ|w| is the weight of one of this node's edges, so the weights' scale plays no part.
        cut, left = splat(min(thinning * squares / strength, peak / 2)), zero
        for column in range(0, width, LANES):
            credit = load(out, (row, column))
            credit = maximum(credit - cut, credit * splat(_LEFT))
            store(out, (row, column), credit)
            left += total(credit)
        for column in range(0, width, LANES):
            shares = maximum(load(out, (row, column)) / splat(left), splat(_LEAST))
            store(out, (row, column), shares)
            accumulate(volumes, (column,), splat(strength), shares)
        for layer in range(len(flows)):
            for c in range(k):
                for column in range(0, width, LANES):
                    pull = load(pulls, (layer, column))
                    accumulate(flows, (layer, c, column), splat(split[node, c]), pull)
