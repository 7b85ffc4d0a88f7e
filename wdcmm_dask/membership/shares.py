"""The one form in which memberships leave a method, whether k is 3 or 3 million."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Cover:
    """Row i belongs to `communities[offsets[i] : offsets[i + 1]]`."""

    offsets: np.ndarray  # int64
    communities: np.ndarray  # int32

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @staticmethod
    def joined(parts: Sequence[Cover]) -> Cover:
        lengths = np.concatenate([[0], *(np.diff(part.offsets) for part in parts)])
        return Cover(lengths.cumsum(), np.concatenate([part.communities for part in parts]))

    @property
    def rows(self) -> np.ndarray:
        """The row of each entry."""
        return np.repeat(np.arange(len(self), dtype=np.int32), np.diff(self.offsets))

    def __sizeof__(self) -> int:
        return self.offsets.nbytes + self.communities.nbytes


@dataclass(frozen=True, eq=False)
class Shares:
    """The memberships of a block's nodes. A node that belongs nowhere is unassigned."""

    #: Where each node belongs, its largest share first, and those float32 shares.
    cover: Cover
    values: np.ndarray
    #: Where a method gives shares too small to belong by: all k of each node, as (rows, k).
    every: np.ndarray | None = None

    @staticmethod
    def joined(parts: Sequence[Shares]) -> Shares:
        """Those of neighbouring blocks as one, without `every`."""
        values = np.concatenate([part.values for part in parts])
        return Shares(Cover.joined([part.cover for part in parts]), values)

    @property
    def assigned(self) -> np.ndarray:
        return np.diff(self.cover.offsets) > 0

    @property
    def labels(self) -> np.ndarray:
        """Each node's community of largest share; −1 if it is unassigned."""
        return self._first(self.cover.communities, -1)

    @property
    def largest(self) -> np.ndarray:
        return self._first(self.values, 0)

    def mass(self, k: int, weights: np.ndarray | None = None) -> np.ndarray:
        """The sum of the assigned nodes' shares in each community, each times any weight."""
        if self.every is not None:
            weights = self.assigned * (1.0 if weights is None else weights)
            return np.einsum("i,ij->j", weights, self.every)
        factors = 1 if weights is None else np.repeat(weights, np.diff(self.cover.offsets))
        return np.bincount(self.cover.communities, self.values * factors, k)

    def as_csr(self, k: int) -> Any:
        import scipy.sparse as sp

        arrays = self.values.copy(), self.cover.communities.copy(), self.cover.offsets
        return sp.csr_array(arrays, (len(self.cover), k))

    def where(self, chosen: np.ndarray, other: Shares) -> Shares:
        """These shares for the `chosen` rows, and the other's for the rest."""
        lengths = np.diff(self.cover.offsets), np.diff(other.cover.offsets)
        offsets = np.append(0, np.where(chosen, *lengths).cumsum())
        is_own = np.repeat(chosen, np.diff(offsets))
        communities, values = np.empty(len(is_own), np.int32), np.empty(len(is_own), np.float32)
        for side, places, rows, counts in zip(
            (self, other), (is_own, ~is_own), (chosen, ~chosen), lengths, strict=True
        ):
            entries = np.repeat(rows, counts)
            communities[places], values[places] = (
                side.cover.communities[entries],
                side.values[entries],
            )
        return Shares(Cover(offsets, communities), values)

    def renumbered(self, numbers: np.ndarray) -> Shares:
        """Community c becomes `numbers[c]`. For −1 it goes, and the others take its share."""
        communities, rows = numbers[self.cover.communities], self.cover.rows
        kept = communities >= 0
        counts, sums = (
            np.bincount(rows[kept], each, len(self.cover)) for each in (None, self.values[kept])
        )
        values = (self.values[kept] / sums[rows[kept]]).astype(np.float32)
        return Shares(
            Cover(np.append(0, counts.cumsum()), communities[kept].astype(np.int32)), values
        )

    def _first(self, entries: np.ndarray, otherwise: int) -> np.ndarray:
        first, assigned = np.full(len(self.cover), otherwise, entries.dtype), self.assigned
        first[assigned] = entries[self.cover.offsets[:-1][assigned]]
        return first

    def __sizeof__(self) -> int:
        every = 0 if self.every is None else self.every.nbytes
        return self.cover.__sizeof__() + self.values.nbytes + every
