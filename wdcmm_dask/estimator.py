"""`detect` in the form of a scikit-learn estimator."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin

from wdcmm_dask.api import detect
from wdcmm_dask.errors import InputError
from wdcmm_dask.methods import unless_default
from wdcmm_dask.spec.results import is_many


class WDCMM(ClusterMixin, BaseEstimator):
    """Overlapping communities of an adjacency matrix, for scikit-learn.

    The parameters are those of `detect`. It runs on the current Dask client, and else on
    threads in this process.

    Attributes
    ----------
    shares_
        An (n, k) array whose rows sum to 1; with `k="many"`, a SciPy sparse one.
    labels_
        Each node's community of largest share; -1 if it is unassigned.
    result_
        The whole `Result`.
    """

    def __init__(
        self,
        k: Any = "auto",
        *,
        method: str = "refined",
        margin: str | None = None,
        resolution: float | str | None = None,
        structure: str = "auto",
        self_loops: str = "drop",
        seed: int = 0,
    ) -> None:
        self.k = k
        self.method = method
        self.margin = margin
        self.resolution = resolution
        self.structure = structure
        self.self_loops = self_loops
        self.seed = seed

    def fit(self, X: Any, y: None = None) -> Self:
        """Find the communities of the square matrix `X`, dense or sparse. `y` is ignored."""
        matrix = X if hasattr(X, "tocoo") else np.asarray(X)
        if matrix.ndim != 2:
            raise InputError(
                f"X is a {type(X).__name__}, not an adjacency matrix. Pass it to detect() instead."
            )
        self.result_ = detect(matrix, **self.get_params() | {"method": unless_default(self.method)})
        table, shares = self.result_._table(), self.result_.to_sparse()[1]
        self.shares_ = shares if is_many(self.result_._contents.run) else shares.toarray()
        self.labels_ = np.array(table["community"].fill_null(-1))
        self.n_features_in_ = len(table)
        return self

    def fit_transform(self, X: Any, y: None = None) -> np.ndarray:
        """`fit`, and return the shares."""
        return self.fit(X).shares_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = tags.input_tags.sparse = True
        return tags
