"""The unit of reading: some rows of one input, which one task can hold."""

from collections.abc import Sequence
from typing import Protocol

import pyarrow as pa

from wdcmm_dask.edges.columns import Columns
from wdcmm_dask.edges.filters import Filter

#: The most rows that one task reads.
CHUNK_ROWS = 3_000_000
#: Fewer rows than this are not worth a task of their own.
_LEAST_ROWS = 250_000
#: Opening a file costs about as much as reading this many rows.
_ROWS_PER_OPENING = 5_000


class Piece(Protocol):
    @property
    def origin(self) -> str:
        """What messages call the input."""

    @property
    def columns(self) -> Columns: ...

    @property
    def filters(self) -> list[Filter]:
        """What the rows must still pass."""

    @property
    def rows(self) -> int:
        """The number of rows, or an estimate."""

    def read(self) -> pa.Table:
        """The rows, with at least the columns of `columns` and `filters`."""


def chunk_rows(total: int, threads: int) -> int:
    """Rows for each task, so that the tasks fill whole rounds of the threads."""
    rounds = max(1, -(-total // (threads * CHUNK_ROWS)))
    return min(CHUNK_ROWS, max(_LEAST_ROWS, -(-total // (threads * rounds))))


def into_chunks(pieces: Sequence[Piece], threads: int) -> list[list[Piece]]:
    """Group small pieces, so that ten thousand files do not become ten thousand tasks."""
    costs = [piece.rows + _ROWS_PER_OPENING for piece in pieces]
    target = chunk_rows(sum(costs), threads)
    chunks: list[list[Piece]] = []
    filled = 0
    for piece, cost in zip(pieces, costs, strict=True):
        if not chunks or filled + cost // 2 > target:
            chunks.append([])
            filled = 0
        chunks[-1].append(piece)
        filled += cost
    return chunks
