"""Score memberships against a truth, from sparse sums that blocks of nodes add up."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from wdcmm_dask.membership.assignment import bottleneck_assignment
from wdcmm_dask.scoring.matching import best_pairs, sparse_bottleneck
from wdcmm_dask.spec.options import MAX_K

#: A found community with fewer nodes of the truth than this does not count in the F1.
_LEAST_MEMBERS = 3
#: At most this many pairs of a found and a true share are held at once.
_PAIRS = 5_000_000


@dataclass(frozen=True, eq=False)
class Agreement:
    """Sums over nodes. Axis 0 runs over the found communities, and axis 1 over the true ones."""

    nodes: int
    #: Σ min(found, true), Σ found · true, and the members in common, as sparse arrays.
    common: Any
    products: Any
    overlaps: Any
    #: For each community of a side: Σ share, Σ share², and its members.
    found: np.ndarray
    true: np.ndarray

    @staticmethod
    def of(shares: Any, cover: Any, true_shares: Any, true_cover: Any) -> Agreement:
        """Return the sums of four SciPy CSR arrays, which all have a row for each node."""
        nodes = shares.shape[0]
        pairs = int(np.diff(shares.indptr).astype(np.int64) @ np.diff(true_shares.indptr))
        step = max(1, nodes * _PAIRS // max(pairs, _PAIRS))
        spans = [slice(first, first + step) for first in range(0, max(nodes, 1), step)]
        return Agreement(
            nodes,
            sum(_common_shares(shares[span], true_shares[span]) for span in spans),
            shares.T @ true_shares,
            cover.T @ true_cover,
            *(
                np.array([own.sum(axis=0), (own**2).sum(axis=0), members.sum(axis=0)])
                for own, members in ((shares, cover), (true_shares, true_cover))
            ),
        )

    def __add__(self, other: Agreement) -> Agreement:
        return Agreement(*(mine + vars(other)[name] for name, mine in vars(self).items()))

    def scores(self) -> dict[str, float]:
        """Return all scores. A community without a partner is compared with an empty one."""
        (mass, squares, members), (true_mass, true_squares, true_members) = self.found, self.true
        squared_error = squares.sum() + true_squares.sum() - 2 * _matched_sum(self.products)
        fractions = (each / self.nodes for each in (self.overlaps, members, true_members))
        scores = {
            "hamming": (mass.sum() + true_mass.sum() - 2 * _matched_sum(self.common)) / self.nodes,
            "hamming_induced": _worst_distance(self.common, mass, true_mass) / self.nodes,
            "relative": np.sqrt(max(squared_error, 0) / true_squares.sum()),
            **_mutual_information(*fractions),
            **_f1_scores(self.overlaps, members, true_members),
        }
        return {name: max(float(score), 0.0) for name, score in scores.items()}


def _common_shares(shares: Any, true_shares: Any) -> Any:
    import scipy.sparse as sp

    true = true_shares.tocoo()
    found = shares[true.row].tocoo()
    least = np.minimum(found.data, true.data[found.row])
    return sp.csr_array((least, (found.col, true.col[found.row])), (shares.shape[1], true.shape[1]))


def _matched_sum(gains: Any) -> float:
    rows, columns = best_pairs(gains)
    return float(gains.tocsr()[rows, columns].sum()) if len(rows) else 0.0


def _worst_distance(common: Any, mass: np.ndarray, true_mass: np.ndarray) -> float:
    if len(mass) <= MAX_K:
        distances = mass[:, None] + true_mass - 2 * common.toarray()
        few, spare = (distances, true_mass) if len(mass) <= len(true_mass) else (distances.T, mass)
        return bottleneck_assignment(few, spare)
    distances = common.tocoo(copy=True)
    distances.data = mass[distances.row] + true_mass[distances.col] - 2 * distances.data
    return sparse_bottleneck(distances, (mass, true_mass))


def _f1_scores(overlaps: Any, members: np.ndarray, true_members: np.ndarray) -> dict[str, float]:
    both = overlaps.tocoo()
    f1 = 2 * both.data / (members[both.row] + true_members[both.col])

    def mean(weights: np.ndarray, true_weights: np.ndarray, counted: np.ndarray) -> float:
        best, true_best = np.zeros(len(members)), np.zeros(len(true_members))
        np.maximum.at(best, both.row, f1 * counted)
        np.maximum.at(true_best, both.col, f1 * counted)
        sides = (best, weights), (true_best, true_weights)
        return sum(scores @ each / max(each.sum(), 1) for scores, each in sides) / 2

    # A tiny community counts only if it equals a true one, so that the truth itself scores 1.
    is_counted = members >= _LEAST_MEMBERS
    is_counted[both.row[f1 == 1]] = True
    return {
        "f1": mean(is_counted, true_members > 0, is_counted[both.row]),
        "weighted_f1": mean(members, true_members, np.ones(len(f1))),
    }


def _mutual_information(both: Any, one: np.ndarray, other: np.ndarray) -> dict[str, float]:
    """Return both overlapping NMIs, from the parts of the nodes in each community and pair."""
    both = both.tocsr()[np.flatnonzero(one)][:, np.flatnonzero(other)]
    one, other = one[one > 0], other[other > 0]
    if not (len(one) and len(other)):
        return {"onmi_lfk": 0.0, "onmi_max": 0.0}
    sides = _entropies(both, one, other), _entropies(both.T.tocsr(), other, one)
    unexplained = [np.divide(given, own, np.ones_like(own), where=own > 0) for own, given in sides]
    largest = max(own.sum() for own, _ in sides)
    shared = sum((own - given).sum() for own, given in sides) / 2
    return {
        "onmi_lfk": 1 - (unexplained[0].mean() + unexplained[1].mean()) / 2,
        "onmi_max": shared / largest if largest else 0.0,
    }


def _entropies(both: Any, one: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the entropy of each of `one`'s communities: alone, and given its best match."""
    from scipy.special import entr

    def cell(part: np.ndarray) -> np.ndarray:
        return entr(np.clip(part, 0, 1))

    # Two disjoint communities can match only if one of them holds over 1/e of the nodes.
    every, large = [np.arange(len(side)) for side in (one, other)], np.exp(-1)
    pairs = [
        both.nonzero(),
        np.meshgrid(np.flatnonzero(one > large), every[1]),
        np.meshgrid(every[0], np.flatnonzero(other > large)),
    ]
    rows, columns = (np.concatenate([pair[at].ravel() for pair in pairs]) for at in (0, 1))
    alone = cell(one) + cell(1 - one)
    given = alone.copy()
    if len(rows):
        shared, mine, theirs = both[rows, columns], one[rows], other[columns]
        agree = cell(shared) + cell(1 - mine - theirs + shared)
        differ = cell(mine - shared) + cell(theirs - shared)
        # A community tells as much about its complement, which must not count as a match.
        left = np.where(agree > differ, agree + differ - cell(theirs) - cell(1 - theirs), np.inf)
        np.minimum.at(given, rows, left)
    return alone, given
