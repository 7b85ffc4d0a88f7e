"""How far memberships are from the truth, from sums that blocks of nodes add up."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from wdcmm_dask.membership.pairing import least_largest


@dataclass(frozen=True, eq=False)
class Agreement:
    """Sums over nodes. Axis 0 runs over the found communities, and axis 1 over the true ones."""

    nodes: int
    #: Σ min(found, true), Σ found · true, and the members in common.
    common: np.ndarray
    products: np.ndarray
    overlaps: np.ndarray
    #: For each community of a side: Σ share, Σ share², and its members.
    found: np.ndarray
    true: np.ndarray

    @staticmethod
    def of(shares: np.ndarray, cover: Any, true_shares: Any, true_cover: Any) -> Agreement:
        """From dense `shares` and three SciPy sparse arrays, all with a row for each node."""
        entries = true_shares.tocoo()
        common = [
            np.bincount(
                entries.col, np.minimum(column[entries.row], entries.data), entries.shape[1]
            )
            for column in shares.T
        ]
        return Agreement(
            len(shares),
            np.array(common),
            (true_shares.T @ shares).T,
            (cover.T @ true_cover).toarray(),
            *(
                np.array([own.sum(axis=0), (own**2).sum(axis=0), members.sum(axis=0)])
                for own, members in ((shares, cover), (true_shares, true_cover))
            ),
        )

    def __add__(self, other: Agreement) -> Agreement:
        return Agreement(*(mine + vars(other)[name] for name, mine in vars(self).items()))

    def scores(self) -> dict[str, float]:
        """A community that is left without a partner is compared with an empty one."""
        from scipy.optimize import linear_sum_assignment

        def paired(gains: np.ndarray) -> float:
            return gains[linear_sum_assignment(gains, maximize=True)].sum()

        (mass, squares, members), (true_mass, true_squares, true_members) = self.found, self.true
        distances = mass[:, None] + true_mass - 2 * self.common
        few, spare = (distances, true_mass) if len(mass) <= len(true_mass) else (distances.T, mass)
        squared_error = squares.sum() + true_squares.sum() - 2 * paired(self.products)
        scores = {
            "hamming": (mass.sum() + true_mass.sum() - 2 * paired(self.common)) / self.nodes,
            "hamming_induced": least_largest(few, spare) / self.nodes,
            "relative": np.sqrt(max(squared_error, 0) / true_squares.sum()),
            **_mutual_information(
                *(each / self.nodes for each in (self.overlaps, members, true_members))
            ),
        }
        return {name: max(float(score), 0.0) for name, score in scores.items()}


def _mutual_information(both: np.ndarray, one: np.ndarray, other: np.ndarray) -> dict[str, float]:
    """Both overlapping NMIs, from the parts of the nodes that communities and their pairs hold."""
    both, one, other = both[one > 0][:, other > 0], one[one > 0], other[other > 0]
    if not both.size:
        return {"onmi_lfk": 0.0, "onmi_max": 0.0}
    sides = _entropies(both, one, other), _entropies(both.T, other, one)
    unexplained = [np.divide(given, own, np.ones_like(own), where=own > 0) for own, given in sides]
    largest = max(own.sum() for own, _ in sides)
    shared = sum((own - given).sum() for own, given in sides) / 2
    return {
        "onmi_lfk": 1 - (unexplained[0].mean() + unexplained[1].mean()) / 2,
        "onmi_max": shared / largest if largest else 0.0,
    }


def _entropies(
    both: np.ndarray, one: np.ndarray, other: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The entropy of each of `one`'s communities: alone, and given the most telling of `other`."""
    from scipy.special import entr

    def cell(part: np.ndarray) -> np.ndarray:
        return entr(np.clip(part, 0, 1))

    one = one[:, None]
    agree = cell(both) + cell(1 - one - other + both)
    differ = cell(one - both) + cell(other - both)
    alone = cell(one) + cell(1 - one)
    # A community tells as much about its complement, which must not count as a match.
    given = np.where(agree > differ, agree + differ - cell(other) - cell(1 - other), alone)
    return alone[:, 0], given.min(axis=1)
