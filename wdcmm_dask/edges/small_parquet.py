"""Small Parquet files, which are opened once and not twice: opening is most of their cost."""

from __future__ import annotations

from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq

from wdcmm_dask.edges.columns import Columns, unlike_weights
from wdcmm_dask.edges.file import File
from wdcmm_dask.edges.filters import Filter, admit, apply
from wdcmm_dask.edges.parquet import OPENING
from wdcmm_dask.edges.pieces import SMALL_BYTES, Input, Rows, reading
from wdcmm_dask.edges.selecting import Selector

_BYTES_PER_ROW = 8


@dataclass(frozen=True)
class _Example:
    """A file that was opened, and all of whose rows are wanted."""

    origin: str
    columns: Columns
    select: Selector


@dataclass(frozen=True)
class _PresumedPiece:
    """A whole file, presumed to be like an example until it is read."""

    file: File
    example: _Example

    @property
    def origin(self) -> str:
        return str(self.file.place)

    @property
    def columns(self) -> Columns:
        return self.example.columns

    @property
    def filters(self) -> list[Filter]:
        return []

    @property
    def rows(self) -> int:
        return 1 + self.file.size // _BYTES_PER_ROW

    @property
    def likeness(self) -> object:
        return self.example

    def read(self, *alike: _PresumedPiece) -> Rows:
        tables = [reading(each.file.place, "Parquet", each._rows) for each in (self, *alike)]
        return Rows(
            pa.concat_tables([each for each in tables if len(each)] or tables[:1]).combine_chunks()
        )

    def _rows(self) -> pa.Table:
        # The bare reader: `ParquetFile` would add a third to the cost of a file this small.
        reader = pq.ParquetReader()
        content = self.file.place.fetch(0, self.file.size)
        reader.open(pa.BufferReader(content), **OPENING)
        schema = reader.schema_arrow
        names, example, origin = self.columns.names, self.example, self.origin
        if not reader.metadata.num_rows or not (
            selected := example.select(schema, self.file.constants, origin)
        ):
            return pa.Table.from_arrays([pa.nulls(0)] * len(names), names)
        columns, filters = selected
        if columns.names == names and not filters and not columns.constants:
            wanted = [at for at, path in enumerate(reader.column_paths) if path[0] in names]
            return reader.read_all(wanted, use_threads=False).select(names)
        if len(columns.names) != len(names):
            raise unlike_weights({example.origin: self.columns, origin: columns})
        table = apply(filters, reader.read_all(use_threads=False), False, origin)
        return columns.completed(table).select(columns.names).rename_columns(names)


class Presumer:
    def __init__(self, select: Selector) -> None:
        self._select = select
        self._example: _Example | None = None

    def learn(self, file: File, found: Input | None) -> None:
        is_plain = (
            found and found.pieces and not (found.pieces[0].filters or found.columns.constants)
        )
        if found and is_plain and not file.table:
            self._example = _Example(found.origin, found.columns, self._select)

    def presume(self, file: File) -> Input | None:
        """None if the file must be opened to tell."""
        example = self._example
        if example is None or file.table or file.size > SMALL_BYTES:
            return None
        if not admit(self._select.filters, file.constants):
            return None
        return Input(str(file.place), "Parquet", example.columns, [_PresumedPiece(file, example)])
