"""Some of the nodes or communities, and fetching the rows that belong to them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from wdcmm_dask.engine.runner import Source
from wdcmm_dask.kernels import subsets
from wdcmm_dask.kernels.simd import aligned_empty

#: A subset's words for one range of numbers, and where in them that range begins and ends.
Span = tuple[np.ndarray, int, int]


@dataclass(frozen=True, eq=False)
class Subset:
    """A bit for each number, so marking and renumbering need no sorting."""

    bits: np.ndarray
    ranks: np.ndarray

    @staticmethod
    def of(arrays: Iterable[np.ndarray], bound: int) -> Subset:
        bits = no_bits(bound)
        for numbers in arrays:
            subsets.mark_all(bits, numbers.ravel().view(np.uint32))
        return Subset.from_bits(bits)

    @staticmethod
    def from_bits(bits: np.ndarray) -> Subset:
        return Subset(bits, subsets.count_before(bits))

    def __or__(self, other: Subset) -> Subset:
        return Subset.from_bits(self.bits | other.bits)

    def __len__(self) -> int:
        return int(self.ranks[-1])

    def members(self) -> np.ndarray:
        return subsets.members(self.bits, 0, 64 * len(self.bits))

    def places(self, numbers: Any) -> np.ndarray:
        """For each number, how many members are lower."""
        numbers = numbers.view(np.uint32) if isinstance(numbers, np.ndarray) else np.uint32(numbers)
        return subsets.ranks_of(self.bits, self.ranks, numbers.ravel()).reshape(numbers.shape)

    def spans(self, starts: Sequence[int]) -> list[Span]:
        return [
            (self.bits[low // 64 : high // 64 + 1], low % 64, high - low // 64 * 64)
            for low, high in pairwise(starts)
        ]

    def rows(self, table: Source, starts: Sequence[int], first: int = 0, **form: Any) -> Any:
        """The members' rows of a table whose parts begin at `starts`; see `joined`."""
        pieces = table.stream(_taken, self.spans(starts), first)
        return joined(pieces, self.places(list(starts)).tolist(), **form)


#: What a kernel takes for the subset of all numbers.
EVERY = Subset(np.empty(0, np.uint64), np.empty(0, np.uint32))


def no_bits(bound: int) -> np.ndarray:
    return np.zeros(bound // 64 + 1, np.uint64)


def joined(
    pieces: Iterator[tuple[int, Any]], starts: Sequence[int], width: int = 0, dtype: Any = None
) -> Any:
    """Numbered pieces as one. Its rows take any `dtype`, and are padded with zeros to any `width`.

    An array's pieces go into it as they come. Anything else must have `take` and `joined`.
    """
    at, piece = next(pieces)
    if not isinstance(piece, np.ndarray):
        others = dict([(at, piece), *pieces])
        return piece.joined([others[at] for at in range(len(others))])
    dtype = dtype or (np.int32 if piece.dtype == np.int8 else piece.dtype)
    if piece.ndim == 1:
        whole = filled = np.empty(starts[-1], dtype)
    else:
        # A row that starts on a cache line is one trip to memory.
        whole = aligned_empty(starts[-1], max(width, piece.shape[1]), dtype)
        if width > piece.shape[1]:
            whole.fill(0)
        filled = whole[:, : piece.shape[1]]
    filled[starts[at] : starts[at + 1]] = piece
    for at, piece in pieces:
        filled[starts[at] : starts[at + 1]] = piece
    return whole


def _taken(part: Any, span: Span) -> Any:
    """The labels of a few communities travel as one byte each; `joined` widens them again."""
    rows = part.take(subsets.members(*span), axis=0)
    is_label = isinstance(rows, np.ndarray) and rows.dtype == np.int32 and rows.size
    return rows.astype(np.int8) if is_label and -128 <= rows.min() <= rows.max() < 128 else rows
