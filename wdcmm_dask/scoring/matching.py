"""Bipartite matching between two sets of communities of any size, from sparse arrays."""

from bisect import bisect_left
from typing import Any

import numpy as np

from wdcmm_dask.kernels.matching import max_weight_matching


def best_pairs(gains: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns of a maximum-weight matching of a sparse array's entries."""
    gains = gains.tocsr(copy=True)
    gains.eliminate_zeros()
    # Whole numbers keep the sums exact.
    whole = np.round(gains.data * (2.0**36 / (gains.data.max(initial=0) or 1))).astype(np.int64)
    # In their own order, the rows along a chain could each undo the pairs of all before.
    order = np.random.default_rng(0).permutation(gains.shape[0])
    pattern = gains.indptr.astype(np.int64), gains.indices.astype(np.int64)
    columns = max_weight_matching(*pattern, whole, order, gains.shape[1])
    rows = np.flatnonzero(columns >= 0)
    return rows, columns[rows]


def sparse_bottleneck(costs: Any, alone: tuple[np.ndarray, np.ndarray]) -> float:
    """Return the least cost that no pair need exceed, nor any row or column left `alone`."""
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
