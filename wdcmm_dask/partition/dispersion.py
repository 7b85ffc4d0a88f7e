"""Measure the overdispersion of the weights: how much weight is worth one independent edge."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.variance import signed_squares, weight_times_degrees

#: Degrees are put in bins of this many to a doubling, down to what float32 holds.
_PER_DOUBLING, _DOUBLINGS = 4, (-128, 40)
#: Where all pairs weigh alike, the variance is taken to be this part of the squares, and not zero.
_LEAST_VARIANCE = 0.01
#: Weights are very unequal if it takes this many edges to say as much as one bare edge does.
SKEWED = 2


@dataclass(frozen=True)
class Dispersion:
    #: The variance of a pair's weight over its mean, as in a quasi-Poisson model: for the
    #: positive weights, the negative weights, and the bare positive edges.
    units: tuple[float, ...]
    #: How often the two signs say the same thing: once in a sparse graph, and twice where every
    #: pair that is not positive is negative.
    redundancy: float
    #: How many of the positive edges it takes to say as much by their weights as one does bare.
    skew: float
    #: How many nodes have an edge.
    nodes: int
    #: The mean weight of a positive edge.
    mean: float
    #: Whether most pairs have an edge.
    is_dense: bool

    @property
    def variance(self) -> float:
        """The variance of a pair's weight over a count's; small where all pairs weigh alike."""
        return min(self.units[0] / (self.skew * self.mean), 1)

    @property
    def has_heavy_tails(self) -> bool:
        """Whether the weights are more unequal than the degrees explain, as counts are not."""
        return self.is_skewed and self.units[0] >= SKEWED * self.mean

    @property
    def is_skewed(self) -> bool:
        return self.skew >= SKEWED


#: Each job has a `Matrix` of its own, so an entry lasts no longer than the job.
_measured: WeakKeyDictionary[Matrix, tuple[Parts, Dispersion]] = WeakKeyDictionary()


def dispersion_of(matrix: Matrix) -> tuple[Parts, Dispersion]:
    """Return the number of positive edges of each row, by block; and the dispersion."""
    if matrix not in _measured:
        _measured[matrix] = _measure(matrix)
    return _measured[matrix]


def _measure(matrix: Matrix) -> tuple[Parts, Dispersion]:
    runner, nodes = matrix.runner, matrix.linked_nodes
    counts, sums, bins = runner.unzip(runner.map(_moments, matrix.blocks, matrix.degrees), 3)
    sums, bins = runner.gather([runner.call(sum, sums), runner.call(sum, bins)])
    totals, squares = np.maximum(sums, 1e-300)
    means = np.array([_squared_means(*layer) for layer in zip(bins, totals, squares, strict=True)])
    residuals = squares - means
    if matrix.is_dense and matrix.positive_weight:
        residuals[0] = min(residuals[0], _residual(matrix, totals[0], squares[0], bins[0]))
    units = np.maximum(np.maximum(residuals, _LEAST_VARIANCE * squares) / totals, 1e-37)
    correlation = np.sqrt((totals[:2] / matrix.pairs / units[:2]).prod())
    skew = squares[0] / totals[0] * totals[2] / totals[0] if matrix.positive_weight else 1
    others = 1 + min(correlation, 1), skew, totals[0] / totals[2]
    *units, redundancy, skew, mean = np.array([*units, *others], np.float32).tolist()
    return counts, Dispersion(tuple(units), redundancy, skew, nodes, mean, matrix.is_dense)


def _residual(matrix: Matrix, total: float, squares: float, bins: np.ndarray) -> float:
    """Return Σ (w − μ)² of a dense graph's positive weights, in which hubs have heavy edges."""
    degrees = matrix.neighbour_values(matrix.runner.map(np.take, matrix.degrees, indices=0, axis=0))
    rate, sides = len(bins) / total, bins[:, 1].sum(axis=1)
    product = matrix.runner.sum(_product, matrix.blocks, degrees)
    return squares - 2 * rate * product + len(bins) * rate**2 * sides[0] * sides[-1]


def _product(block: Block, degrees: np.ndarray) -> float:
    return weight_times_degrees(block.csr, degrees)


def _moments(block: Block, degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    counts, squares = np.empty(block.rows), np.zeros(2)
    signed_squares(block.csr, counts, squares)
    layers = [*degrees, counts]
    sums = [[layer.sum() for layer in layers], [*squares, counts.sum()]]
    bins = np.array(
        [[_histogram(own[own > 0]) for own in block.by_side(layer)] for layer in layers]
    )
    return counts, np.array(sums), bins


def _histogram(degrees: np.ndarray) -> np.ndarray:
    """Return, for each bin, the number of nodes and the sum of their squared degrees."""
    low, high = _DOUBLINGS
    bins = ((np.log2(degrees).clip(low, high) - low) * _PER_DOUBLING).astype(np.intp)
    size = (high - low) * _PER_DOUBLING + 1
    return np.array([np.bincount(bins, minlength=size), np.bincount(bins, degrees**2, size)])


def _squared_means(bins: np.ndarray, total: float, squares: float) -> float:
    """Return the sum over all pairs of the squared weight that their degrees lead one to expect.

    Two hubs cannot have more than one edge, so no more than a typical weight is expected.
    """
    (rows, row_sums), (columns, column_sums) = (own[:, own[0] > 0] for own in bins[[0, -1]])
    means = np.outer(row_sums / rows / total, column_sums / columns / total) * len(bins) ** 2
    return float(len(bins) * rows @ np.minimum(means, (squares / total) ** 2) @ columns)
