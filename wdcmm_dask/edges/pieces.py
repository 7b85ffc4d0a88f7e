"""The unit of reading: some rows of one input, which one task can hold."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

import numpy as np
import pyarrow as pa

from wdcmm_dask.arrow import as_arrow
from wdcmm_dask.edges.columns import Columns
from wdcmm_dask.edges.filters import Filter
from wdcmm_dask.engine.runner import Ref
from wdcmm_dask.errors import InputError
from wdcmm_dask.spec.options import ReadOptions
from wdcmm_dask.storage.place import Place

_Result = TypeVar("_Result")

#: The most rows of a piece. A task reads up to twice as many, if memory allows.
CHUNK_ROWS = 3_000_000
MAX_LINE_BYTES = 1 << 20
#: A file up to this size is fetched whole, and read together with others like it.
SMALL_BYTES = 1 << 17
#: Fewer rows than this are not worth a task of their own.
_LEAST_ROWS = 250_000
#: Opening a file costs about as much as reading this many rows.
_ROWS_PER_OPENING = 5_000


@dataclass(frozen=True)
class Rows:
    table: pa.Table
    #: Whether the values are text that may stand for numbers.
    untyped: bool = False
    #: Comments, titles and repeated headers.
    skipped_lines: int = 0
    #: Whether the table's only column lists nodes, which need not have an edge. Its name is
    #: that of the sources' column or of the targets'.
    lists_nodes: bool = False
    #: Such tables, where they come with the edges.
    node_lists: Sequence[pa.Table] = ()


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

    @property
    def likeness(self) -> object:
        """Equal for small pieces that can be read as one; None for any other."""

    def read(self, *alike: Any) -> Rows:
        """The rows, and those of `alike`, with at least the columns of `columns` and `filters`."""


@dataclass(frozen=True)
class NumberedNodes:
    """Some of the nodes of a matrix."""

    origin: str
    columns: Columns
    column: str
    numbers: range
    filters: list[Filter] = field(default_factory=list)
    likeness = None

    @staticmethod
    def pieces(
        origin: str, columns: Columns, first: int, shape: Sequence[int], options: ReadOptions
    ) -> list[NumberedNodes]:
        """A directed node is on a side only by its edges, so none is listed."""
        sides = 2 if options.bipartite else 0 if options.directed else 1
        return [
            NumberedNodes(origin, columns, name, range(at, min(at + CHUNK_ROWS, first + size)))
            for name, size in zip(columns.names[:sides], shape, strict=False)
            for at in range(first, first + size, CHUNK_ROWS)
        ]

    @property
    def rows(self) -> int:
        return len(self.numbers)

    def read(self, *_: Any) -> Rows:
        ids = as_arrow(np.arange(self.numbers.start, self.numbers.stop, dtype=np.int64))
        return Rows(pa.Table.from_arrays([ids], [self.column]), lists_nodes=True)


@dataclass(frozen=True)
class Stated:
    """The size that a file claims in its head."""

    shape: tuple[int, int]
    rows: int


@dataclass(frozen=True)
class Input:
    """One file or object, as far as a first look tells."""

    origin: str
    format: str
    columns: Columns
    #: Pieces, or references to them.
    pieces: list[Ref]
    warnings: list[str] = field(default_factory=list)
    stated: Stated | None = None
    is_text: bool = False
    #: Filtered columns that may hold other values than the folder of the same name says.
    unlike_folder: list[str] = field(default_factory=list)
    #: About how long a row's two ids are, if they may be text.
    text_bytes: float = 0.0
    #: Whether it is a whole graph or a matrix, whose ids are known to name one kind of node.
    is_graph: bool = False


def reading(file: Place, form: str, action: Callable[[], _Result]) -> _Result:
    """Run an action that reads a file, with the file's own faults told as such."""

    def guarded() -> _Result:
        try:
            return action()
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError, OSError) as error:
            # Arrow reports damage as a plain OSError; a remote store's own faults are retried.
            if isinstance(error, OSError) and (error.errno or type(error) is not OSError):
                raise
            raise InputError(
                f"Cannot read {file} as {form}: {str(error).strip().rstrip('.')}. "
                "If the file is damaged or was still being written, write it again."
            ) from None
        except ValueError as error:
            if not file.store.is_web or isinstance(error, InputError | UnicodeError):
                raise
            raise InputError(
                f"The server of {file} will not send parts of it. Download it."
            ) from None

    try:
        return file.read_with(guarded)
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"{error} Check that it is still there, and readable.") from None


def chunk_rows(total: int, threads: int, most: float = CHUNK_ROWS) -> int:
    """Rows for each task, so that the tasks fill whole rounds of the threads."""
    most = int(min(most, 2 * CHUNK_ROWS))
    # Reading takes more memory for a row than all that follows, so a thread's part comes in halves.
    rounds = max(1 + (2 * total > threads * CHUNK_ROWS), -(-total // (threads * most)))
    return min(most, max(_LEAST_ROWS, -(-total // (threads * rounds))))


def into_chunks(
    pieces: Sequence[Ref], rows: Sequence[int], threads: int, most: float
) -> tuple[list[list[Ref]], int]:
    """Group small pieces, so that ten thousand files do not become ten thousand tasks.

    Returns the groups, and the rows of the largest.
    """
    target = chunk_rows(sum(rows) + _ROWS_PER_OPENING * len(rows), threads, most)
    chunks: list[list[Ref]] = []
    sizes: list[int] = []
    for piece, size in zip(pieces, rows, strict=True):
        if (
            not chunks
            or sizes[-1] + _ROWS_PER_OPENING * (len(chunks[-1]) + 0.5) + size / 2 > target
        ):
            chunks.append([])
            sizes.append(0)
        chunks[-1].append(piece)
        sizes[-1] += size
    return chunks, max(sizes)
