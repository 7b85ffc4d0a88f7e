"""Split Parquet files into pieces by row group and read them, and write tables as Parquet."""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from wdcmm_dask.arrow import as_flags, is_string
from wdcmm_dask.edges.column_selector import ColumnSelector
from wdcmm_dask.edges.file import File, TableColumn
from wdcmm_dask.edges.filters import Filter
from wdcmm_dask.edges.partitions import Constant
from wdcmm_dask.edges.pieces import CHUNK_ROWS, SMALL_BYTES, Input, Piece, Rows, reading
from wdcmm_dask.errors import InputError
from wdcmm_dask.storage.place import Place

_Result = TypeVar("_Result")
#: Spark's INT96 times reach 9999-12-31, and in nanoseconds they would wrap around after 2262.
_READER_OPTIONS = {
    "pre_buffer": False,
    "page_checksum_verification": True,
    "coerce_int96_timestamp_unit": "us",
}


class _TableView:
    """A Parquet file's footer, seen with the columns and the rows that its table has now.

    A file that belongs to no table is seen as it is.
    """

    def __init__(self, reader: pq.ParquetFile, file: File) -> None:
        self._file, self._metadata, self._stored = file, reader.metadata, reader.schema_arrow
        self._columns = {column.name: column for column in file.columns or ()}
        self.schema = self._stored
        if file.columns is not None:
            self.schema = pa.schema((column.name, column.kind) for column in file.columns)

    @property
    def row_groups(self) -> list[Any]:
        return list(map(self._metadata.row_group, range(self._metadata.num_row_groups)))

    def stored_name(self, name: str) -> str | None:
        """Return the file's own name for a column, or None if the file lacks it."""
        if name in self._columns:
            return self._columns[name].name_in(self._stored)
        return name if name in self._stored.names else None

    def bounds(self, group: Any, name: str) -> pa.Array | None:
        """Return a column's minimum and maximum in a row group, if they are known."""
        if (stored := self.stored_name(name)) is None:
            return None
        kind = self._stored.field(stored).type
        is_converted = pa.types.is_temporal(kind) and kind != self.schema.field(name).type
        return None if is_converted else _min_max(group, stored, kind)

    def convert(self, stored: pa.Table, names: Sequence[str]) -> pa.Table:
        """Return columns that were read from the file, under the table's names and time zones."""

        def values(column: TableColumn) -> Any:
            if (name := self.stored_name(column.name)) is None:
                return pa.repeat(pa.scalar(column.default, column.kind), len(stored))
            is_time = pa.types.is_temporal(column.kind)
            return stored[name].cast(column.kind, safe=False) if is_time else stored[name]

        if not self._columns or not names:
            return stored
        return pa.table({name: values(self._columns[name]) for name in names})

    def drop_deleted(self, table: pa.Table, row_groups: Iterable[int], skip: int = 0) -> pa.Table:
        """Return the rows that the table still has, of those from `skip` on in some row groups."""
        if not self._file.deleted:
            return table
        ends = np.cumsum([group.num_rows for group in self.row_groups])
        by_group = np.split(self._file.deleted.mask(ends[-1]), ends)
        is_deleted = np.concatenate([by_group[at] for at in row_groups])
        return table.filter(as_flags(~is_deleted[skip : skip + len(table)]))


@dataclass(frozen=True, eq=False)
class ParquetPiece(Piece):
    """The rows from `skip` up to `skip + rows` of some row groups of one file."""

    file: File
    row_groups: tuple[int, ...]
    skip: int

    def read(self, *alike: ParquetPiece) -> Rows:
        tables = [_read_file(each.file, each._read_rows) for each in (self, *alike)]
        return Rows(pa.concat_tables(tables).combine_chunks() if alike else tables[0])

    def may_hold(self, node: Any) -> bool:
        """Return False only if the row groups' statistics prove that no row has this id."""
        view, wanted = _view_of(self.file), Filter("", "=", str(node))
        groups = map(view.row_groups.__getitem__, self.row_groups)
        bounds = (view.bounds(group, end) for group in groups for end in self.columns.ids)
        with suppress(InputError):
            return isinstance(node, bytes) or any(wanted.may_admit(each, "") for each in bounds)
        return True

    def _read_rows(self, reader: pq.ParquetFile) -> pa.Table:
        view, names = _TableView(reader, self.file), self.columns.in_file
        stored = self._read_stored(reader, list(filter(None, map(view.stored_name, names))))
        table = self.columns.with_constants(view.convert(stored, names))
        return view.drop_deleted(table, self.row_groups, self.skip)

    def _read_stored(self, reader: pq.ParquetFile, names: list[str]) -> pa.Table:
        batches, passed = [], 0
        for batch in reader.iter_batches(1 << 19, self.row_groups, names, use_threads=False):
            if passed + len(batch) > self.skip:
                batches.append(batch.slice(max(0, self.skip - passed)))
            passed += len(batch)
            if passed >= self.skip + self.rows:
                return pa.Table.from_batches(batches).slice(0, self.rows)
        raise pa.ArrowInvalid("it has fewer rows than its footer says")


def parquet_input(file: File, select: ColumnSelector) -> Input | None:
    """Split a file into pieces that fit a task; return None if it has no rows to read.

    Row groups that cannot pass the filters are left out, and small ones are merged.
    """
    origin, view = str(file.place), _view_of(file)
    groups = view.row_groups
    is_empty = not any(group.num_rows for group in groups)
    if is_empty or not (columns := select(view.schema, file.constants, origin)):
        return None
    batch_key = columns if file.size <= SMALL_BYTES else None
    pieces: list[ParquetPiece] = []
    for number, group in enumerate(groups):
        rows = group.num_rows
        admitted = (f.may_admit(view.bounds(group, f.column), origin) for f in columns.filters)
        if not rows or not all(admitted):
            continue
        if pieces and pieces[-1].rows + rows <= CHUNK_ROWS // 8:
            last = pieces[-1]
            pieces[-1] = replace(last, row_groups=(*last.row_groups, number), rows=last.rows + rows)
            continue
        step = math.ceil(rows / math.ceil(rows / CHUNK_ROWS))
        for skip in range(0, rows, step):
            piece = ParquetPiece(origin, columns, min(step, rows - skip), file, (number,), skip)
            pieces.append(replace(piece, batch_key=batch_key))
    differing = [
        each.column
        for each in columns.filters
        if (constant := file.partition_value(each.column))
        and not all(_equals_constant(view.bounds(group, each.column), constant) for group in groups)
    ]
    largest = max(groups, key=lambda group: group.num_rows)
    text_bytes = _estimate_text_bytes(largest, set(map(view.stored_name, columns.ids)))
    text_bytes *= 2 / len(columns.ids)
    form = file.table or "Parquet"
    return Input(origin, form, columns, pieces, unlike_partition=differing, text_bytes=text_bytes)


def _estimate_text_bytes(group: Any, names: set[str | None]) -> float:
    """Return about how many bytes a row has in those of the named columns that are text.

    Dictionary encoding hides the lengths of the values, but not those of the minimum and maximum.
    """
    length = 0.0
    for column in map(group.column, range(group.num_columns)):
        if column.path_in_schema in names and column.physical_type == "BYTE_ARRAY":
            bounds = column.statistics
            ends = (bounds.min_raw, bounds.max_raw) if bounds and bounds.has_min_max else ()
            length += max(column.total_uncompressed_size / group.num_rows, sum(map(len, ends)) / 2)
    return length


def read_whole(file: File) -> pa.Table:
    """Return all columns of a file, without the rows that its table has deleted."""
    view = _view_of(file)
    table = view.convert(read_columns(file.place), view.schema.names)
    for name, constant in file.constants.items() if file.table else ():
        table = table.append_column(name, pa.repeat(constant.value, len(table)))
    return view.drop_deleted(table, range(len(view.row_groups)))


def _view_of(file: File) -> _TableView:
    return _read_file(file, lambda reader: _TableView(reader, file))


def _read_file(file: File, action: Callable[[pq.ParquetFile], _Result]) -> _Result:
    return read_parquet(file.place, action, fetch_whole=file.size <= SMALL_BYTES)


def read_columns(file: Place, columns: list[str] | None = None) -> pa.Table:
    # Arrow's threads let go of a Python file late, and abort a process that is ending by then.
    return read_parquet(file, lambda reader: reader.read(columns, use_threads=False))


def read_parquet(
    file: Place, action: Callable[[pq.ParquetFile], _Result], fetch_whole: bool = False
) -> _Result:
    """Return `action(reader)`. `fetch_whole` takes one request, and is quicker for a small file."""

    def read() -> _Result:
        if fetch_whole:
            return action(pq.ParquetFile(pa.BufferReader(file.fetch()), **_READER_OPTIONS))
        # Parquet asks for the ranges that it needs; reading ahead would fetch other columns.
        with file.open() as stream:
            return action(pq.ParquetFile(stream, buffer_size=8 << 20, **_READER_OPTIONS))

    return reading(file, "Parquet", read)


def encode_parquet(table: pa.Table, repetitive: str) -> bytes:
    sink = io.BytesIO()
    write_parquet([table], sink, repetitive)
    return sink.getvalue()


def write_parquet(tables: Iterable[pa.Table], sink: io.IOBase, repetitive: str) -> None:
    """Write tables as one file. Only `repetitive` gets a dictionary, as trying one is slow."""
    first = next(tables := iter(tables))
    options = {"use_dictionary": [repetitive], "write_statistics": ["node", "community"]}
    with pq.ParquetWriter(sink, first.schema, write_page_checksum=True, **options) as writer:
        for table in chain([first], filter(len, tables)):
            writer.write_table(table)


def _min_max(group: Any, name: str, kind: pa.DataType) -> pa.Array | None:
    """Return a column's minimum and maximum in a row group, if the statistics are exact."""
    # The statistics of other types are rounded, truncated or stored in another form.
    exact = pa.types.is_integer(kind) or pa.types.is_date(kind) or pa.types.is_boolean(kind)
    exact |= is_string(kind) or pa.types.is_float64(kind) or pa.types.is_timestamp(kind)
    for column in map(group.column, range(group.num_columns)):
        is_ordered = column.path_in_schema == name and column.physical_type != "INT96"
        bounds = column.statistics if is_ordered else None
        if exact and bounds is not None and bounds.has_min_max:
            try:
                if "nanoseconds" in bounds.logical_type.to_json():
                    return pa.array([bounds.min_raw, bounds.max_raw]).cast(kind)
                found = pa.array([bounds.min, bounds.max], kind, from_pandas=True)
                return None if found.null_count else found
            except (OverflowError, ValueError, pa.ArrowException):
                return None  # Python has no such date.
    return None


def _equals_constant(bounds: pa.Array | None, constant: Constant) -> bool:
    """Return whether a minimum and a maximum both equal the value of a partition folder."""
    if bounds is None or constant.text is None:
        return False
    try:
        return all(Filter("", "=", constant.text).admits(bounds, "").to_pylist())
    except InputError:
        return False
