"""The chance that a node belongs to its community, given the shares of its neighbours.

There are three explanations of its edges: it is in its own community, in its own and one other, or
in another alone. Under each, the edges are independent draws.
"""

import numpy as np

from wdcmm_dask.kernels.jit import inlined, kernel
from wdcmm_dask.kernels.packing import prefetch_packed
from wdcmm_dask.kernels.primitives import empty, full, larger
from wdcmm_dask.kernels.weights import CSR, weight_at

#: The columns of a community's row. If a node is in it, its log-likelihood gains the first for a
#: positive edge into it, or the second if it is half in it; and the third for any positive edge.
#: Then come the community's part of all nodes, and the logarithm of that.
GAIN, HALF_GAIN, BASE, PRIOR, LOG_PRIOR = range(5)
#: The entries of `figures`: `BASE` for a community that the node does not reach; the gain for a
#: negative edge into its own; the log-odds of being in a pair; and the variance of a weight.
USUAL_BASE, NEGATIVE_GAIN, MIXED_ODDS, VARIANCE = range(4)


@inlined
def _tally(sums: np.ndarray, reached: np.ndarray, count: int, label: int, weight: float) -> int:
    reached[count] = label
    count += (sums[label, 0] + sums[label, 1] == 0) & (weight != 0)
    sums[label, np.uint64(weight < 0)] += abs(weight)
    return count


@inlined
def _log_sum(first: float, terms: np.ndarray, count: int) -> float:
    """Return the log-sum-exp of `first` and the first `count` terms."""
    top = first
    for index in range(count):
        top = larger(top, terms[index])
    total = np.exp(first - top)
    for index in range(count):
        # A term this far below the largest adds nothing in single precision.
        if terms[index] > top - 16:
            total += np.exp(terms[index] - top)
    return top + np.log(total)


@kernel
def odds_of_belonging(
    csr: CSR,
    sides: np.ndarray,
    labels: np.ndarray,
    marks: np.ndarray,
    lists: np.ndarray,
    shares: np.ndarray,
    trust: np.ndarray,
    table: np.ndarray,
    figures: np.ndarray,
) -> np.ndarray:
    """Return (2, rows): the log-odds and the neighbours' mean `trust`, or zeros for label −1.

    `marks`, `lists` and `shares` are the neighbours' packed shares, and an empty `trust` is 1 for
    each. `table` is (sides, k, columns).
    """
    indptr, indices, weights, offset = csr
    rows, k = len(indptr) - 1, table.shape[1]
    sums, reached = full((k, 2), 0, np.float64), empty(k + 1, np.int32)
    alone, half, out = empty(k, np.float64), empty(k, np.float64), full((2, rows), 0, np.float32)
    for row in range(rows):
        own, side = labels[row], sides[row]
        if own < 0:
            continue
        count, positive, strength, squares, trusted = 0, 0.0, 0.0, 0.0, 0.0
        for at in range(indptr[row], indptr[row + 1]):
            prefetch_packed(marks, lists, indices, at)
            other, weight = indices[at], np.float64(weight_at(weights, at))
            mark = marks[other]
            if other == offset + row or (mark < 0 and not lists[~mark]):
                continue
            if mark >= 0:
                count = _tally(sums, reached, count, mark, weight)
            else:
                for entry in range(~mark + 1, ~mark + 1 + 2 * lists[~mark], 2):
                    count = _tally(sums, reached, count, lists[entry], weight * shares[entry + 1])
            positive, strength = positive + larger(weight, 0.0), strength + abs(weight)
            squares += weight * weight
            trusted += abs(weight) * (trust[other] if len(trust) else 1.0)
        if not strength:
            continue
        reached[count] = own
        count += sums[own, 0] + sums[own, 1] == 0

        # Σw²/Σ|w| is the weight of one of this node's edges, so the weights' scale plays no part.
        scale = strength / (squares * figures[VARIANCE])
        unreached, mine, my_half = 1.0, 0.0, 0.0
        for index in range(count):
            c = reached[index]
            rest = positive * table[side, c, BASE] + sums[c, 1] * figures[NEGATIVE_GAIN]
            prior, unreached = table[side, c, LOG_PRIOR], unreached - table[side, c, PRIOR]
            alone[index] = prior + scale * (sums[c, 0] * table[side, c, GAIN] + rest)
            half[index] = prior + scale * (sums[c, 0] * table[side, c, HALF_GAIN] + rest / 2)
            sums[c, 0] = sums[c, 1] = 0
            if c == own:
                mine, my_half = alone[index], half[index]
                alone[index] = half[index] = -np.inf
        elsewhere = -1e300
        if unreached > 1e-9:
            elsewhere = np.log(unreached) + scale * positive * figures[USUAL_BASE]
        for index in range(count):
            half[index] += my_half + figures[MIXED_ODDS]
        out[0, row] = _log_sum(mine, half, count) - _log_sum(elsewhere, alone, count)
        out[1, row] = trusted / strength
    return out
