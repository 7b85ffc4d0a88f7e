"""The evidence that communities hold groups, between which there are fewer edges than within.

The items of each parent fall into groups. Edges run at one rate inside each group and at another
between the groups of a parent, in proportion to the activities of their ends. The evidence is the
log-likelihood over that of one rate for the parent, less the cost of naming groups and rates.
"""

from dataclasses import dataclass

import numpy as np

#: The noise is taken to be at least this part of that of independent edges.
_LEAST_NOISE = 0.5


@dataclass(frozen=True, eq=False)
class Grouping:
    """One layer of edges between items. Each edge and each pair counts from both of its ends."""

    #: The parent of each group.
    parents: np.ndarray
    #: (3, groups) and (3, parents): the weights inside, their squares over their ends' activities,
    #: and the products of the activities over all pairs.
    inside: np.ndarray
    whole: np.ndarray

    @property
    def between(self) -> np.ndarray:
        between = self.whole - np.array([self.by_parent(row) for row in self.inside])
        return np.where(between > 1e-6 * self.whole, between, 0)

    def by_parent(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.parents, values, self.whole.shape[1])

    def gains(self) -> np.ndarray:
        """Return each parent's gain in Poisson log-likelihood."""
        inside = self.by_parent(_log_likelihood(self.inside))
        return inside + _log_likelihood(self.between) - _log_likelihood(self.whole)

    def misfits(self) -> np.ndarray:
        """Return Pearson's χ² of the pairs' weights in each parent."""
        return self.by_parent(_chi_squared(self.inside)) + _chi_squared(self.between)

    def contrast(self) -> float:
        """Return the rate inside the groups over that between them, for all parents together."""
        rates = self.whole[0] / np.maximum(self.whole[2], 1e-300)
        inside, chance = self.inside[0].sum(), self.inside[2] @ rates[self.parents]
        total = self.whole[0].sum()
        return inside * (total - chance) / max((total - inside) * chance, 1e-9 * total**2, 1e-300)

    def pooled_evidence(self, pairs: np.ndarray, unit: float) -> float:
        """Return the gain less the rates' cost. The noise is estimated from the residuals of all
        parents' pairs, since the edges between two communities come in bunches."""
        rates = np.count_nonzero(self.inside[0]) + np.count_nonzero(self.between[0])
        free = max(pairs[self.whole[0] > 0].sum() / 2 - rates, 1)
        noise = max(self.misfits().sum() / free, _LEAST_NOISE * unit)
        return self.gains().sum() / noise - np.log1p(self.inside[0] / 2 / noise).sum() / 2


def _log_likelihood(sums: np.ndarray) -> np.ndarray:
    weights, _, exposures = np.maximum(sums, 1e-300)
    return np.where(sums[2] > 0, sums[0] * (np.log(weights) - np.log(exposures)) / 2, 0)


def _chi_squared(sums: np.ndarray) -> np.ndarray:
    weights, squares, exposures = sums
    return np.maximum(squares * exposures / np.where(weights > 0, weights, np.inf) - weights, 0) / 2
