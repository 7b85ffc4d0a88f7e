"""Bitsets of nodes or communities, and the fetching of their members' rows."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from wdcmm_dask.kernels import bitset
from wdcmm_dask.kernels.simd import aligned_empty

#: A bitset's words for one range of numbers, and where in them that range begins and ends.
Span = tuple[np.ndarray, int, int]


@dataclass(frozen=True, eq=False)
class Bitset:
    """A set with one bit for each number, so that marking and renumbering need no sorting."""

    bits: np.ndarray
    ranks: np.ndarray

    @staticmethod
    def of(arrays: Iterable[np.ndarray], bound: int) -> Bitset:
        bits = no_bits(bound)
        for numbers in arrays:
            bitset.mark_all(bits, numbers.ravel().view(np.uint32))
        return Bitset.from_bits(bits)

    @staticmethod
    def from_bits(bits: np.ndarray) -> Bitset:
        return Bitset(bits, bitset.count_before(bits))

    def __or__(self, other: Bitset) -> Bitset:
        return Bitset.from_bits(self.bits | other.bits)

    def __len__(self) -> int:
        return int(self.ranks[-1])

    def members(self) -> np.ndarray:
        return bitset.members(self.bits, 0, 64 * len(self.bits))

    def places(self, numbers: Any) -> np.ndarray:
        """Return, for each number, how many members are lower."""
        numbers = numbers.view(np.uint32) if isinstance(numbers, np.ndarray) else np.uint32(numbers)
        return bitset.ranks_of(self.bits, self.ranks, numbers.ravel()).reshape(numbers.shape)

    def spans(self, starts: Sequence[int]) -> list[Span]:
        return [
            (self.bits[low // 64 : high // 64 + 1], low % 64, high - low // 64 * 64)
            for low, high in pairwise(starts)
        ]


#: What a kernel takes for the bitset of all numbers.
EVERY = Bitset(np.empty(0, np.uint64), np.empty(0, np.uint32))


def no_bits(bound: int) -> np.ndarray:
    return np.zeros(bound // 64 + 1, np.uint64)


def rows_in(part: Any, spans: Sequence[Span]) -> list[Any]:
    """Return, for each span of a bitset, its members' rows of one part of a table."""
    return [part.take(bitset.members(*span), axis=0) for span in spans]


def joined(pieces: Sequence[Any], width: int = 0, dtype: Any = None) -> Any:
    """Return the pieces as one, in any `dtype`, with its rows padded with zeros to any `width`.

    Pieces that are no arrays must have a method `joined`.
    """
    first = pieces[0]
    if not isinstance(first, np.ndarray):
        return first.joined(pieces) if len(pieces) > 1 else first
    if first.ndim == 1:
        return np.concatenate(pieces, dtype=dtype) if len(pieces) > 1 else first
    # A row that starts on a cache line is one trip to memory.
    columns = first.shape[1]
    whole = aligned_empty(sum(map(len, pieces)), max(width, columns), dtype or first.dtype)
    if width > columns:
        whole.fill(0)
    np.concatenate(pieces, out=whole[:, :columns])
    return whole
