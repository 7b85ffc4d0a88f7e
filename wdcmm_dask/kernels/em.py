"""One step of EM for the Poisson model, fused into a single pass over a block.

Row i of `split` says how node i's edge weight divides among the communities. `affinity[0]` and
`affinity[1]` are the k × k rates of positive and of negative edges, padded to whole vectors.
An edge (i, j) is credited to the communities (c, d) in proportion to
split[i, c] · affinity[c, d] · split[j, d]. With two sides, the targets' layers follow the
sources', and are their transposes; so do those of `flows`, and `volumes` has a row for each side.
"""

import numpy as np

from wdcmm_dask.kernels.jit import kernel
from wdcmm_dask.kernels.primitives import larger, smaller
from wdcmm_dask.kernels.simd import (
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
from wdcmm_dask.kernels.weights import CSR, weight_at

#: What thinning leaves of a share, and the least share; from zero, none could grow again.
_LEFT, _LEAST = 0.03, 1e-6


@kernel
def em_step(
    csr: CSR,
    sides: np.ndarray,
    degrees: np.ndarray,
    own: np.ndarray,
    split: np.ndarray,
    affinity: np.ndarray,
    thinning: float,
    out: np.ndarray,
    flows: np.ndarray,
    volumes: np.ndarray,
    work: np.ndarray,
    columns: tuple[int, ...],
) -> None:
    """Write the block's new rows of `split` to `out`. The block's `own` rows are never rounded.

    `thinning` edges' worth of weight is taken off each of a node's communities. `volumes` gains
    the weight that each community is left with. Unless `flows` is empty, flows[layer, c, d] gains
    the weight credited to (c, d), over affinity[layer, c, d]. `columns` lists where each vector of
    a row begins; as a tuple its length is known to the compiler, which unrolls those loops.
    `work` is (3, 2, width) zeros, and quickest if it starts on a cache line.
    """
    indptr, indices, weights, _ = csr
    layers, k = len(affinity) // len(volumes), affinity.shape[1]
    rates, pulls, diagonal = work[0], work[1], work[2, 0]
    zero = np.float32(0)
    # With one diagonal layer, the two products with `affinity` are a multiplication each.
    is_diagonal = layers == 1
    for c in range(k):
        diagonal[c] = affinity[0, c, c]
        for d in range(k):
            is_diagonal &= c == d or affinity[0, c, d] == 0
    terms = 0 if is_diagonal else k
    for c in range(terms):
        diagonal[c] = 0

    for row in range(len(indptr) - 1):
        side = np.int64(sides[row])
        out_of, into = side * layers, (len(volumes) - 1 - side) * layers
        for layer in range(layers):
            for column in columns:
                rate = load(own, (row, column)) * load(diagonal, (column,))
                for c in range(terms):
                    rate = fma(
                        splat(own[row, c]), load(affinity, (out_of + layer, c, column)), rate
                    )
                store(rates, (layer, column), rate)
                store(pulls, (layer, column), splat(0))

        squares = 0.0
        for at in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            weight, other, expected = weight_at(weights, at), indices[at], splat(0)
            sign = np.uint64(weight < 0)
            for column in columns:
                prefetch(split, (upcoming(indices, at), column))
                expected = fma(load(rates, (sign, column)), load(split, (other, column)), expected)
            ratio = splat(abs(weight) / (total(expected) + np.float32(1e-20)))
            for column in columns:
                pull = fma(ratio, load(split, (other, column)), load(pulls, (sign, column)))
                store(pulls, (sign, column), pull)
            squares += np.float64(weight) * weight
        strength = degrees[0, row] + degrees[1, row]

        peak = zero
        for column in columns:
            credit = load(pulls, (0, column)) * load(diagonal, (column,))
            for layer in range(layers):
                for d in range(terms):
                    back = load(affinity, (into + layer, d, column))
                    credit = fma(splat(pulls[layer, d]), back, credit)
            credit = credit * load(own, (row, column))
            store(out, (row, column), credit)
            peak = larger(peak, largest(credit))
        if peak == 0:
            continue

        # Σw²/Σ|w| is the weight of one of this node's edges, so the weights' scale plays no part.
        cut, left = splat(smaller(thinning * squares / strength, peak / 2)), zero
        for column in columns:
            credit = load(out, (row, column))
            credit = maximum(credit - cut, credit * splat(_LEFT))
            store(out, (row, column), credit)
            left += total(credit)
        for column in columns:
            shares = maximum(load(out, (row, column)) / splat(left), splat(_LEAST))
            store(out, (row, column), shares)
            accumulate(volumes, (side, column), splat(strength), shares)
        for layer in range(len(flows) // len(volumes)):
            for c in range(k):
                for column in columns:
                    pull = load(pulls, (layer, column))
                    accumulate(flows, (out_of + layer, c, column), splat(own[row, c]), pull)
