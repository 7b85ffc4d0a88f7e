"""The sample of eigenvector rows that comparison methods fit, and the steps that they share."""

from dataclasses import dataclass

import numpy as np

from wdcmm_dask.membership import kmeans
from wdcmm_dask.membership.dense_fit import DenseFit, unit_diagonal


@dataclass(frozen=True, eq=False)
class Sketch:
    """A sample of the rows of k eigenvectors; all rows, in a small graph."""

    nodes: np.ndarray
    vectors: np.ndarray
    #: The eigenvalues and the sample's degrees, after any shift; the mean edge weighs 1.
    values: np.ndarray
    degrees: np.ndarray
    #: The nodes of the whole graph that have an edge.
    population: int
    seed: int

    @property
    def k(self) -> int:
        return len(self.values)

    @property
    def roots(self) -> np.ndarray:
        """Λ^½, with negative eigenvalues counting as zero."""
        return np.sqrt(np.maximum(self.values, 0))

    def fit(self, mixing: np.ndarray, corners: np.ndarray | None = None) -> DenseFit:
        """Return the fit whose shares are U @ mixing; `corners` are positions in the sample."""
        inverse = np.linalg.pinv(mixing)
        _, blocks = unit_diagonal((inverse * self.values) @ inverse.T)
        return DenseFit(mixing, blocks, None if corners is None else self.nodes[corners])


def run_kmeans(
    points: np.ndarray, nodes: np.ndarray, k: int, starts: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres and labels of k-means, for points of any scale."""
    middle = points.mean(axis=0)
    spread = float(np.sqrt(((points - middle) ** 2).sum(axis=1).mean())) or 1.0
    found = kmeans.best_of((points - middle) / spread, nodes, k, starts, seed)
    return found.centres * spread + middle, found.labels


def successive_projection(rows: np.ndarray, count: int) -> np.ndarray:
    """Return `count` row numbers, each of the row farthest from the span of those before it."""
    residuals, picks = rows.copy(), []
    for _ in range(count):
        squares = np.einsum("ij,ij->i", residuals, residuals)
        # Take the first of the rows that tie but for rounding.
        picks.append(pick := int(np.argmax(squares >= squares.max() * (1 - 1e-9))))
        residuals -= np.outer(residuals @ residuals[pick], residuals[pick]) / (squares[pick] or 1)
    return np.array(picks)
