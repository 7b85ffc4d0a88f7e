"""One data file, with what its path or its table's log says of it."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.edges.partitions import Constant
from wdcmm_dask.storage.place import Place

#: What stores tell of a file that changes with its content.
_VERSION_KEYS = (
    *("ETag", "etag", "generation", "mtime", "created", "LastModified", "last_modified"),
    *("modify", "Last-Modified", "CRC"),
)


@dataclass(frozen=True)
class TableColumn:
    """A column of a table, and how to find it in a file that may be older than its name."""

    name: str
    kind: pa.DataType
    #: The Parquet field id, which decides in files that have ids; and the names to look for.
    number: int | None
    stored_names: tuple[str, ...]
    #: Its value in a file that lacks it.
    default: Any = None


@dataclass(frozen=True)
class Deleted:
    """Some rows of a file, as a compressed bitmap."""

    bitmap: bytes

    @staticmethod
    def where(flags: np.ndarray) -> Deleted:
        return Deleted(zlib.compress(np.packbits(flags).tobytes(), 1))

    def among(self, start: int, stop: int) -> np.ndarray:
        packed = np.frombuffer(zlib.decompress(self.bitmap), np.uint8)[start // 8 : stop // 8 + 1]
        flags = np.unpackbits(packed).view(bool)[start % 8 :][: stop - start]
        return np.pad(flags, (0, stop - start - len(flags)))


@dataclass(frozen=True)
class File:
    place: Place
    size: int
    #: Changes whenever the rows do; None if the store cannot tell.
    version: str | None
    constants: Mapping[str, Constant] = field(default_factory=dict)
    #: In a table: its format, its columns other than the constants, and the rows since deleted.
    table: str | None = None
    columns: tuple[TableColumn, ...] | None = None
    deleted: Deleted | None = None


def version_of(info: Mapping[str, Any]) -> str | None:
    marks = [str(info[key]) for key in _VERSION_KEYS if info.get(key)]
    return f"{info['size']} {marks[0]}" if marks else None
