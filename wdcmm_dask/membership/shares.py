"""Sparse mixed memberships: the one form that every method returns, for any k."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.errors import InputError
from wdcmm_dask.kernels.packing import pack, shift_marks, take_packed


@dataclass(frozen=True, eq=False)
class Cover:
    """Row i belongs to `communities[offsets[i] : offsets[i + 1]]`."""

    offsets: np.ndarray  # int64
    communities: np.ndarray  # int32

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def rows(self) -> np.ndarray:
        """The row of each entry."""
        return np.repeat(np.arange(len(self), dtype=np.int32), np.diff(self.offsets))


@dataclass(frozen=True, eq=False)
class Shares:
    """The memberships of a block's nodes. A node that belongs nowhere is unassigned."""

    #: Where each node belongs, its largest share first, and those float32 shares.
    cover: Cover
    values: np.ndarray
    #: All k shares of each node, as (rows, k), if the method gives some too small to belong by.
    every: np.ndarray | None = None
    #: At a level above the finest, the communities on the nodes' paths.
    given_labels: np.ndarray | None = None

    @staticmethod
    def pure(labels: np.ndarray) -> Shares:
        return Shares(Cover(np.arange(len(labels) + 1), labels), np.ones(len(labels), np.float32))

    @property
    def assigned(self) -> np.ndarray:
        return np.diff(self.cover.offsets) > 0

    @property
    def labels(self) -> np.ndarray:
        """Each node's community of largest share; −1 if it is unassigned."""
        given = self.given_labels
        return self._first(self.cover.communities, -1) if given is None else given

    @property
    def largest(self) -> np.ndarray:
        return self._first(self.values, 0)

    def mass(self, k: int, weights: np.ndarray | None = None) -> np.ndarray:
        """Return the sum of the assigned nodes' shares in each community, times any weights."""
        if self.every is not None:
            weights = self.assigned * (1.0 if weights is None else weights)
            return np.einsum("i,ij->j", weights, self.every)
        factors = 1 if weights is None else np.repeat(weights, np.diff(self.cover.offsets))
        return np.bincount(self.cover.communities, self.values * factors, k)

    def as_csr(self, k: int) -> Any:
        import scipy.sparse as sp

        arrays = self.values.copy(), self.cover.communities.copy(), self.cover.offsets
        return sp.csr_array(arrays, (len(self.cover), k))

    def packed(self) -> PackedShares:
        """Return the shares in the communities that each node belongs to, scaled to sum 1."""
        cover, values = self.cover, self.values
        if self.every is not None:
            values = (values / np.bincount(cover.rows, values)[cover.rows]).astype(np.float32)
        return PackedShares.of(cover, values)

    def where(self, chosen: np.ndarray, other: Shares) -> Shares:
        """Return these shares for the `chosen` rows, and the other's for the rest."""
        lengths = np.diff(self.cover.offsets), np.diff(other.cover.offsets)
        offsets = np.append(0, np.where(chosen, *lengths).cumsum())
        is_own = np.repeat(chosen, np.diff(offsets))
        communities, values = np.empty(len(is_own), np.int32), np.empty(len(is_own), np.float32)
        for side, places, rows, counts in zip(
            (self, other), (is_own, ~is_own), (chosen, ~chosen), lengths, strict=True
        ):
            entries = np.repeat(rows, counts)
            communities[places] = side.cover.communities[entries]
            values[places] = side.values[entries]
        return Shares(Cover(offsets, communities), values)

    def as_rows(self, k: int) -> np.ndarray:
        """Return all k shares of each node. Any in the community −1 are left out."""
        rows = np.zeros((len(self.cover), k + 1), np.float32)
        rows[self.cover.rows, self.cover.communities] = self.values
        return rows[:, :k].copy()

    def only(self, rows: np.ndarray) -> Shares:
        """Return the shares of these rows, with all other rows unassigned."""
        cover, kept = self.cover, rows[self.cover.rows]
        offsets = np.append(0, (np.diff(cover.offsets) * rows).cumsum())
        return Shares(Cover(offsets, cover.communities[kept]), self.values[kept])

    def renumbered(self, numbers: np.ndarray) -> Shares:
        """Rename community c to `numbers[c]`. For −1 it is dropped, and the rest are rescaled."""
        communities, rows = numbers[self.cover.communities], self.cover.rows
        kept = communities >= 0
        counts = np.bincount(rows[kept], minlength=len(self.cover))
        sums = np.bincount(rows[kept], self.values[kept], len(self.cover))
        values = (self.values[kept] / sums[rows[kept]]).astype(np.float32)
        cover = Cover(np.append(0, counts.cumsum()), communities[kept].astype(np.int32))
        return Shares(cover, values)

    def _first(self, entries: np.ndarray, otherwise: int) -> np.ndarray:
        first, assigned = np.full(len(self.cover), otherwise, entries.dtype), self.assigned
        first[assigned] = entries[self.cover.offsets[:-1][assigned]]
        return first


def labels_of(runner: Runner, shares: Parts) -> Parts:
    return runner.map(getattr, shares, ["labels"] * len(shares))


@dataclass(frozen=True, eq=False)
class PackedShares:
    """Shares in the compact form that is sent to neighbours; see `kernels/packing.py`."""

    marks: np.ndarray
    lists: np.ndarray

    @staticmethod
    def of(cover: Cover, shares: np.ndarray | None = None) -> PackedShares:
        bits = cover.communities if shares is None else shares.view(np.int32)
        marks, lists = pack(cover.offsets, cover.communities, bits)
        return PackedShares(marks, lists.copy())

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.marks, self.lists, self.lists.view(np.float32)

    def take(self, rows: np.ndarray, axis: int = 0) -> PackedShares:
        return PackedShares(*take_packed(self.marks, self.lists, rows))

    @staticmethod
    def joined(parts: Sequence[PackedShares]) -> PackedShares:
        marks, start, listed = np.empty(sum(len(part.marks) for part in parts), np.int32), 0, 0
        for part in parts:
            shift_marks(part.marks, listed, marks[start : (start := start + len(part.marks))])
            listed += len(part.lists)
        if listed >= 2**31:
            raise InputError(
                f"A worker would hold {listed // 2:,} shares of mixed nodes, and the limit is "
                f"{2**30:,}. Use more workers."
            )
        return PackedShares(marks, np.concatenate([part.lists for part in parts]))
