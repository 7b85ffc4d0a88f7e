"""`detect` in the form of a scikit-learn estimator."""

from typing import Any, Self

import numpy as np
import pyarrow as pa
import scipy.sparse as sp
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.utils import TransformerTags
from sklearn.utils.validation import check_is_fitted, validate_data

from wdcmm_dask.api import detect
from wdcmm_dask.errors import InputError
from wdcmm_dask.queries.assign import assign_nodes
from wdcmm_dask.queries.request import Request
from wdcmm_dask.results.parts import shares_in
from wdcmm_dask.spec.results import SIDES, has_shares


class WDCMM(ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin, BaseEstimator):
    """Overlapping communities of an adjacency matrix, for scikit-learn.

    WDCMM is the weighted degree-corrected mixed membership model. The parameters are those of
    `detect`, and it runs where that does. With `bipartite=True` the rows and the columns are two
    kinds of node, such as documents and words. With `directed=True` they are senders and receivers.

    Attributes
    ----------
    shares_
        An (n, k) array whose rows sum to 1; an unassigned node has 1/k in every column. With
        `k="many"`, or where `k="auto"` finds over 64 communities, it is a SciPy sparse array
        with empty rows for the unassigned nodes.
    labels_
        Each node's community of largest share; -1 if it is unassigned.
    column_shares_, column_labels_
        Only with two sides: the same for the columns.
    result_
        The whole `Result`.

    Examples
    --------
    >>> import numpy as np
    >>> import wdcmm_dask as wd
    >>> model = wd.WDCMM(k=2).fit(np.kron(np.eye(2), np.ones((5, 5))))
    >>> new = [[0, 0, 0, 0, 0, 0, 1, 1, 0, 1]]
    >>> bool(model.predict(new)[0] == model.labels_[6])
    True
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
        bipartite: bool = False,
        directed: bool = False,
        seed: int = 0,
    ) -> None:
        self.k = k
        self.method = method
        self.margin = margin
        self.resolution = resolution
        self.structure = structure
        self.self_loops = self_loops
        self.bipartite = bipartite
        self.directed = directed
        self.seed = seed

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the communities of the matrix `X`, dense or sparse. `y` is ignored."""
        matrix = self._validate(X, reset=True, ensure_min_samples=2, ensure_min_features=2)
        self.result_ = detect(matrix, **self.get_params())
        table = self.result_._table()
        self.shares_, self.labels_ = self._to_arrays(table, 0, 0, matrix.shape[0])
        if self.bipartite or self.directed:
            self.column_shares_, self.column_labels_ = self._to_arrays(table, 1, 0, matrix.shape[1])
        elif hasattr(self, "column_labels_"):
            del self.column_shares_, self.column_labels_
        self._n_features_out = self.result_.k
        return self

    def fit_transform(self, X: Any, y: Any = None, **_: Any) -> Any:
        """Fit `X`, and return the shares."""
        return self.fit(X).shares_

    def transform(self, X: Any) -> Any:
        """Return new nodes' shares. `X` has a row for each, and a column for each fitted node."""
        return self._assign(X)[0]

    def predict(self, X: Any) -> np.ndarray:
        """Return the communities of new nodes, given as for `transform`; -1 if unassigned."""
        return self._assign(X)[1]

    @property
    def expected_failed_checks(self) -> dict[str, str]:
        """For scikit-learn's `check_estimator`: the checks that do not apply, with the reasons."""
        reasons = {"check_clustering": "It passes points in a plane, which are no graph."}
        refitted = (
            "It passes noise, and expects `transform` to repeat `fit_transform`. The first places "
            "each row by its own edges, and the second by the whole graph."
        )
        names = "general", "data_not_an_array"
        return reasons | {f"check_transformer_{name}": refitted for name in names if self.bipartite}

    def _validate(self, X: Any, **options: Any) -> Any:
        if isinstance(X, str) or hasattr(X, "is_multigraph"):
            raise InputError(
                f"X is a {type(X).__name__}, not an adjacency matrix. Pass it to detect() instead."
            )
        X = X.filled(0) if isinstance(X, np.ma.MaskedArray) else X
        try:
            return validate_data(self, X, accept_sparse=["csr", "csc", "coo"], **options)
        except ValueError as error:
            raise InputError(str(error)) from None

    def _assign(self, X: Any) -> tuple[Any, np.ndarray]:
        check_is_fitted(self, "result_")
        entries, result = sp.coo_array(self._validate(X, reset=False)), self.result_
        # The new nodes get ids above those of all fitted rows and columns.
        first = max(len(self.labels_), self.n_features_in_)
        known = self.column_labels_ if result._contents.sides else self.labels_
        kept = (entries.data != 0) & (known[entries.col] >= 0)
        table = result._searchable.memberships.empty_table()
        if kept.any():
            ends = entries.row[kept].astype(int) + first, entries.col[kept].astype(int)
            edges = pa.table([*ends, entries.data[kept].astype(float)], [*SIDES, "weight"])
            request = Request.of(result._contents, edges, None, {}, quiet=True)
            with assign_nodes(result._placer, request) as found:
                table = found.memberships.whole()
        return self._to_arrays(table, 0, first, entries.shape[0])

    def _to_arrays(
        self, table: pa.Table, side: int, first: int, count: int
    ) -> tuple[Any, np.ndarray]:
        """Return the shares and labels of `count` ids from `first`; `table` may lack some."""
        if "side" in table.column_names:
            table = table.filter(np.array(table["side"]) == SIDES[side])
        k, rows = self.result_.k, np.array(table["node"]) - first
        labels = np.full(count, -1, np.int32)
        labels[rows] = table["community"].fill_null(-1)
        known = np.flatnonzero(labels[rows] >= 0)
        # A matrix of ones moves each assigned node's shares to its row of the output.
        picks = np.ones(len(known), np.float32), (rows[known], known)
        shares = sp.csr_array(picks, (count, len(rows))) @ shares_in(table, k)
        if str(self.k) == "many" or not has_shares(self.result_._contents.run):
            return shares.sorted_indices(), labels
        shares = shares.toarray()
        shares[labels < 0] = 1 / k
        return shares, labels

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise, tags.input_tags.sparse = not self.bipartite, True
        tags.transformer_tags = TransformerTags(preserves_dtype=["float32"])
        return tags
