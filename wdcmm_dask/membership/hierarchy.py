"""Memberships at the coarser levels of a hierarchy, derived from those at the finest."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from wdcmm_dask.kernels.covers import add_up_shares
from wdcmm_dask.membership.shares import Cover, Shares
from wdcmm_dask.membership.sparse_fit import SparseFit


@dataclass(frozen=True, eq=False)
class CoarseFit:
    """A level above the finest. A node's share in a community is the sum of those below it."""

    k: int
    finest: SparseFit
    #: For each community of the finest level, the one that holds it; −1 for an unused number.
    ancestors: np.ndarray
    block_matrix = rates = corners = None
    is_many, of_largest = True, 0.0

    def memberships(self, rows: Any) -> Shares:
        return coarsened(self.finest.memberships(rows), self.ancestors)

    def renumbered(self, order: np.ndarray) -> CoarseFit:
        numbers = np.full(self.k + 1, -1, np.int32)
        numbers[order[order >= 0]] = np.flatnonzero(order >= 0)
        return CoarseFit(len(order), self.finest, numbers[self.ancestors])


def levels_above(fit: SparseFit) -> list[CoarseFit]:
    """Return the fit of each level above the finest, the coarsest first."""
    rows = () if fit.ancestors is None else fit.ancestors
    return [CoarseFit(int(row.max()) + 1, fit, row) for row in rows]


def coarsened(shares: Shares, ancestors: np.ndarray) -> Shares:
    """Return the shares summed by ancestor. A node's label is the ancestor of its own label, even
    where its other shares add up to more."""
    cover = shares.cover
    offsets, communities, values = add_up_shares(
        cover.offsets, ancestors[cover.communities], shares.values
    )
    labels = np.append(ancestors, np.int32(-1))[shares.labels]
    return Shares(Cover(offsets, communities), values, given_labels=labels)
