"""A fit of the full model, in which each node has a share in each of k communities."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from wdcmm_dask.kernels.covers import mix_shares, select_members
from wdcmm_dask.kernels.simd import padded
from wdcmm_dask.membership.rows import least_norm
from wdcmm_dask.membership.shares import Cover, Shares


@dataclass(frozen=True, eq=False)
class DenseFit:
    """One value of k, as a map from row parts to memberships.

    Shares are recomputed where they are needed, so a sweep holds no n × k matrix for each k.
    """

    #: Node i's shares are proportional to max(0, rows[i, :len(mixing)] @ mixing).
    mixing: np.ndarray
    #: The estimate of P.
    block_matrix: np.ndarray
    #: The number of each community's corner node; None if refinement has moved the corners.
    corners: np.ndarray | None
    #: A node belongs where its share is at least 1/k and this part of its largest share.
    of_largest: float = 0.0
    #: Where EM has fitted the negative edges apart: their P, which `block_matrix` has subtracted.
    negative_rates: np.ndarray | None = None
    #: Whether k may be too large for anything of size k × k.
    is_many = False

    @staticmethod
    def identity(k: int) -> DenseFit:
        """Return a start for EM: the rows are the shares, and no edge joins two communities."""
        return DenseFit(np.eye(k), np.eye(k), None, of_largest=0.5)

    @property
    def k(self) -> int:
        return self.mixing.shape[1]

    @property
    def rates(self) -> np.ndarray:
        net = self.block_matrix
        negative = np.maximum(-net, 0) if self.negative_rates is None else self.negative_rates
        return np.array([net + negative, negative])

    def shares(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the float32 shares, and which nodes are assigned; the rest have equal shares."""
        mixing = np.zeros((len(self.mixing), padded(self.k)), np.float32)
        mixing[:, : self.k] = self.mixing / np.abs(self.mixing).max()
        shares, assigned = np.empty((len(rows), self.k), np.float32), np.empty(len(rows), bool)
        single = np.ascontiguousarray(rows, np.float32)
        mix_shares(single, mixing, least_norm(rows), shares, assigned)
        return shares, assigned

    def labels(self, rows: np.ndarray) -> np.ndarray:
        """Return each node's community of largest share; −1 if it is unassigned."""
        shares, assigned = self.shares(rows)
        return np.where(assigned, shares.argmax(axis=1), -1)

    def memberships(self, rows: Any) -> Shares:
        shares, assigned = self.shares(rows)
        offsets = np.empty(len(rows) + 1, np.int64)
        communities = np.empty(shares.size, np.int32)
        select_members(shares, assigned, self.of_largest, offsets, communities)
        cover = Cover(offsets, communities[: offsets[-1]].copy())
        return Shares(cover, shares[cover.rows, cover.communities], shares)

    def renumbered(self, order: np.ndarray) -> DenseFit:
        """Return the fit whose community c is this one's `order[c]`, or empty for −1."""
        used = order >= 0
        blocks, negative = (
            each[np.ix_(order, order)] * np.outer(used, used)
            for each in (self.block_matrix, self.rates[1])
        )
        corners = None if self.corners is None else self.corners[order]
        return DenseFit(self.mixing[:, order] * used, blocks, corners, self.of_largest, negative)


def unit_diagonal(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return g and P such that blocks = diag(g) P diag(g), with a unit diagonal in P if possible.

    One side of a bipartite graph has no weight inside. Its g is then set by its other links,
    or its shares would vanish.
    """
    squares = np.maximum(blocks.diagonal(), 0.02 * np.abs(blocks).max(axis=1))
    scales = np.sqrt(np.maximum(squares, max(1e-12 * squares.max(), 1e-300)))
    return scales, blocks / np.outer(scales, scales)
