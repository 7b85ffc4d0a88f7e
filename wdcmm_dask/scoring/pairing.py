"""Pairing two sets of communities, of any size, from the pairs that have nodes in common."""

from bisect import bisect_left
from typing import Any

import numpy as np


def best_pairs(gains: Any) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of a sparse array's entries, one at most in each, of the largest sum."""
    import scipy.sparse as sp
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    gains = sp.csr_array(gains, dtype=np.float64, copy=True)
    gains.eliminate_zeros()
    # Each row may stay alone, by taking a column of its own. Whole costs keep the search finite.
    top = gains.data.max(initial=0) or 1
    step = top / 2**36
    gains.data = np.round((top - gains.data) / step) + 1
    alone = sp.eye_array(gains.shape[0]) * (2.0**36 + 1)
    costs = sp.hstack([gains, alone], format="csr")
    costs.indices, costs.indptr = costs.indices.astype(np.int32), costs.indptr.astype(np.int32)
    rows, columns = min_weight_full_bipartite_matching(costs)
    paired = columns < gains.shape[1]
    return rows[paired], columns[paired]


def least_largest_listed(costs: Any, alone: tuple[np.ndarray, np.ndarray]) -> float:
    """The least cost that no pair need exceed, nor any row or column that is left `alone`."""
    import scipy.sparse as sp
    from scipy.sparse.csgraph import maximum_bipartite_matching

    def is_reached(bound: float) -> bool:
        cheap = costs.data <= bound
        ends = costs.row[cheap].astype(np.int32), costs.col[cheap].astype(np.int32)
        allowed = sp.csr_array((np.ones(len(ends[0])), ends), costs.shape)
        # If each side's costly ones can all be paired, both can at once (Mendelsohn and Dulmage).
        return all(
            (maximum_bipartite_matching(side[np.flatnonzero(own > bound)], "column") >= 0).all()
            for side, own in zip((allowed, allowed.T.tocsr()), alone, strict=True)
        )

    bounds = np.unique(np.concatenate([costs.data, *alone]))
    return float(bounds[bisect_left(bounds, True, key=is_reached)])
