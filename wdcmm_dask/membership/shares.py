"""The one form in which memberships leave a method, whether k is 3 or 3 million."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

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

    def mass(self, k: int) -> np.ndarray:
        """The sum of the assigned nodes' shares in each community."""
        if self.every is None:
            return np.bincount(self.cover.communities, self.values, k)
        of_unassigned = np.count_nonzero(~self.assigned) * float(np.float32(1 / k))
        return np.einsum("ij->j", self.every, dtype=np.float64) - of_unassigned

    def _first(self, entries: np.ndarray, otherwise: int) -> np.ndarray:
        first, assigned = np.full(len(self.cover), otherwise, entries.dtype), self.assigned
        first[assigned] = entries[self.cover.offsets[:-1][assigned]]
        return first

    def __sizeof__(self) -> int:
        every = 0 if self.every is None else self.every.nbytes
        return self.cover.__sizeof__() + self.values.nbytes + every
