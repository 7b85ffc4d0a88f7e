"""Describe one data file, with what its path or its table's log says about it."""

from __future__ import annotations

import hashlib
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.edges.partitions import Constant
from wdcmm_dask.edges.pieces import reading
from wdcmm_dask.storage.pinned import pin
from wdcmm_dask.storage.place import Place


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

    def name_in(self, schema: pa.Schema) -> str | None:
        """Return the column's name in one file, or None if the file is older than the column."""
        numbers = {(each.metadata or {}).get(b"PARQUET:field_id"): each.name for each in schema}
        if self.number is not None and any(numbers):
            return numbers.get(b"%d" % self.number)
        by_name = {name.casefold(): name for name in schema.names} | {n: n for n in schema.names}
        names = [*self.stored_names, *map(str.casefold, self.stored_names)]
        return next((by_name[name] for name in names if name in by_name), None)


@dataclass(frozen=True)
class Deleted:
    """The deleted rows of a file, as a compressed bitmap."""

    bitmap: bytes

    @staticmethod
    def from_mask(flags: np.ndarray) -> Deleted:
        return Deleted(zlib.compress(np.packbits(flags).tobytes(), 1))

    def mask(self, rows: int) -> np.ndarray:
        """Return which of the file's `rows` rows are deleted."""
        packed = np.frombuffer(zlib.decompress(self.bitmap), np.uint8)
        return np.unpackbits(packed, count=rows).view(bool)


@dataclass(frozen=True)
class File:
    place: Place
    #: The file's entry in the listing in which it was found.
    listed: Mapping[str, Any]
    #: A hash for checkpoint keys, which changes whenever the rows do. None until `pinned`.
    version: str | None = None
    constants: Mapping[str, Constant] = field(default_factory=dict)
    #: For a file of a table: the table's format, its unpartitioned columns, and the deleted rows.
    table: str | None = None
    columns: tuple[TableColumn, ...] | None = None
    deleted: Deleted | None = None

    @property
    def size(self) -> int:
        return self.listed["size"]

    def partition_value(self, name: str) -> Constant | None:
        """Return the value of the file's partition column of this name, in any case."""
        return {own.casefold(): each for own, each in self.constants.items()}.get(name.casefold())

    def pinned(self) -> File:
        """Return the file with a place that gives the bytes that were listed, or else an error."""
        place, content = reading(self.place, "a file", lambda: pin(self.place, self.listed))
        described = repr((content, self.constants, self.columns, self.deleted))
        return replace(self, place=place, version=hashlib.sha256(described.encode()).hexdigest())
