"""Define the piece, some rows of one input that a task can hold, and group pieces into tasks."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import pyarrow as pa

from wdcmm_dask.edges.columns import Columns
from wdcmm_dask.engine.runner import Ref
from wdcmm_dask.errors import InputError
from wdcmm_dask.storage.place import Place

_Result = TypeVar("_Result")

#: The most rows of a piece. A task reads up to twice as many, if memory allows.
CHUNK_ROWS = 3_000_000
MAX_LINE_BYTES = 1 << 20
#: A file up to this size is fetched whole, and read together with others like it.
SMALL_BYTES = 1 << 17
#: Fewer rows than this are not worth a task of their own.
MIN_CHUNK_ROWS = 250_000
#: Opening a file costs about as much as reading this many rows.
_ROWS_PER_OPENING = 5_000
#: A large input is read in at least so many rounds of tasks, so that no thread waits long.
_LEAST_ROUNDS = 8


@dataclass(frozen=True)
class Rows:
    """The rows of a piece as they were read, before any filter or check."""

    table: pa.Table
    #: Whether the values are text that may stand for numbers.
    untyped: bool = False
    #: The number of comments, titles and repeated headers that were skipped.
    skipped_lines: int = 0
    #: Ids that are nodes even if they have no edge: those of sources, and then any of targets.
    nodes: Sequence[pa.Array] = ()


@dataclass(frozen=True, eq=False)
class Piece(ABC):
    #: The name of the input in messages.
    origin: str
    columns: Columns
    #: The number of rows, or an estimate.
    rows: int
    #: A key that is equal for small pieces that can be read together, or else None.
    batch_key: object = field(default=None, kw_only=True)

    @abstractmethod
    def read(self, *alike: Any) -> Rows:
        """Return the rows of this piece and of `alike`, with all that is selected or filtered."""


@dataclass(frozen=True, eq=False)
class TablePiece(Piece):
    """A piece whose rows are in memory."""

    held: Rows
    #: For a partition of a Dask DataFrame, the hashes of its rows.
    digests: tuple[int, ...] = ()

    def read(self, *_: Any) -> Rows:
        return self.held

    def __sizeof__(self) -> int:
        return self.held.table.nbytes


@dataclass(frozen=True)
class Stated:
    """The shape and the number of entries that a Matrix Market header declares."""

    shape: tuple[int, int]
    rows: int


@dataclass(frozen=True)
class Input:
    """The format, columns and pieces of one file or object, known before its rows are read."""

    origin: str
    format: str
    columns: Columns
    #: Pieces, or references to them.
    pieces: list[Ref]
    warnings: list[str] = field(default_factory=list)
    stated: Stated | None = None
    is_text: bool = False
    #: Filtered columns whose values may differ from that of a partition folder of the same name.
    unlike_partition: list[str] = field(default_factory=list)
    #: The approximate bytes of a row's two ids, if they may be text.
    text_bytes: float = 0.0
    #: Whether it is a whole graph or a matrix, whose ids are known to name one kind of node.
    is_graph: bool = False


def reading(file: Place, form: str, action: Callable[[], _Result]) -> _Result:
    """Return the result of an action that reads a file. A damaged file raises `InputError`."""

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
    """Return the rows for each task, chosen so that the tasks fill whole rounds of the threads."""
    # The more rows a task has, the fewer of its ids are new, and so need to be sorted and merged.
    most = int(min(most, max(2 * CHUNK_ROWS, total / (threads * _LEAST_ROUNDS))))
    # Reading takes more memory for a row than all that follows, so a thread's part comes in halves.
    rounds = max(1 + (2 * total > threads * CHUNK_ROWS), math.ceil(total / (threads * most)))
    return min(most, max(MIN_CHUNK_ROWS, math.ceil(total / (threads * rounds))))


def group_into_chunks(
    pieces: Sequence[Ref], rows: Sequence[int], threads: int, most: float
) -> tuple[list[list[Ref]], int]:
    """Return the pieces of each task, and the number of rows in the largest task.

    Small pieces are grouped, so that ten thousand files do not become ten thousand tasks.
    """
    target = chunk_rows(sum(rows) + _ROWS_PER_OPENING * len(rows), threads, most)
    chunks: list[list[Ref]] = []
    sizes: list[int] = []
    for piece, size in zip(pieces, rows, strict=True):
        # A piece joins the last chunk if at least half of its cost fits there.
        cost = sizes[-1] + _ROWS_PER_OPENING * (len(chunks[-1]) + 0.5) if chunks else math.inf
        if cost + size / 2 > target:
            chunks.append([])
            sizes.append(0)
        chunks[-1].append(piece)
        sizes[-1] += size
    return chunks, max(sizes)
