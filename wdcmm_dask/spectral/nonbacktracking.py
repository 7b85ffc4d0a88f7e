"""Counting communities with the non-backtracking operator (Le and Levina, 2022).

The operator (x, y) ↦ ((D − I) y, A y − x) is not symmetric, so ARPACK solves it on one worker.
"""

from collections.abc import Sequence

import numpy as np

from wdcmm_dask.graph.block import Block

_ARPACK = {"which": "LR", "tol": 1e-4, "maxiter": 300, "return_eigenvectors": False}


def count(blocks: Sequence[Block], unit: float, r: float, most: int) -> tuple[int, bool]:
    """Return how many real eigenvalues reach `r`, and whether all of those were seen."""
    import scipy.sparse as sp
    from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

    nodes = sum(block.rows for block in blocks)
    rows = [
        sp.csr_array((b.weights.astype(np.float64) * unit, b.indices, b.indptr), (b.rows, nodes))
        for b in blocks
    ]
    excess = np.concatenate([each.sum(axis=1) for each in rows]) - 1
    # Dividing x by r balances the two halves, and leaves the eigenvalues as they are.
    balance = max(r, 1.0)

    def apply(pair: np.ndarray) -> np.ndarray:
        x, y = pair[:nodes], pair[nodes:]
        product = np.concatenate([each @ y for each in rows])
        return np.concatenate([excess * y / balance, product - balance * x])

    operator = LinearOperator((2 * nodes, 2 * nodes), apply, dtype=np.float64)
    start, wanted = np.random.default_rng(0).normal(size=2 * nodes), 4
    while True:
        wanted, converged = 2 * wanted, True
        # For so many eigenvalues, ARPACK's basis would be about as large as the whole matrix.
        if whole := nodes <= 8 * wanted:
            values = np.linalg.eigvals(np.apply_along_axis(apply, 0, np.eye(2 * nodes)))
        else:
            try:
                values = eigs(operator, wanted, v0=start, ncv=max(40, 3 * wanted), **_ARPACK)
            except ArpackNoConvergence as partial:
                values, converged = partial.eigenvalues, False
        real = np.abs(values.imag) < 1e-8 * np.abs(values).max(initial=0)
        found = int(np.count_nonzero(real & (values.real >= r)))
        if (values.real < r).any() or found >= most or whole:
            return found, True
        if not converged or wanted >= 4 * most:
            return found, False
