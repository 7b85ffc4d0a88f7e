"""Split Parquet files into pieces by row group and read them, and write tables as Parquet."""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import accumulate, chain
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from wdcmm_dask.arrow import as_flags
from wdcmm_dask.edges.column_selector import ColumnSelector
from wdcmm_dask.edges.columns import Columns, is_string
from wdcmm_dask.edges.file import Deleted, File, TableColumn
from wdcmm_dask.edges.filters import Filter
from wdcmm_dask.edges.partitions import Constant
from wdcmm_dask.edges.pieces import CHUNK_ROWS, SMALL_BYTES, Input, Rows, reading
from wdcmm_dask.errors import InputError
from wdcmm_dask.storage.place import Place

_Result = TypeVar("_Result")
#: Spark's INT96 times reach 9999-12-31, and in nanoseconds they would wrap around after 2262.
_READER_OPTIONS = {
    "pre_buffer": False,
    "page_checksum_verification": True,
    "coerce_int96_timestamp_unit": "us",
}

#: Each column of a Delta or Iceberg table, with its name in one file. That name is None if the file
#: is older than the column.
_ColumnMapping = Mapping[str, tuple[str | None, TableColumn]]


@dataclass(frozen=True)
class ParquetPiece:
    """The rows from `skip` up to `skip + rows` of some row groups of one file."""

    file: Place
    columns: Columns
    filters: list[Filter]
    row_groups: tuple[int, ...]
    skip: int
    rows: int
    is_small: bool = False
    mapping: _ColumnMapping | None = None
    #: Which of this piece's rows the table has deleted.
    deleted: Deleted | None = None

    @property
    def origin(self) -> str:
        return str(self.file)

    @property
    def batch_key(self) -> object:
        return (self.columns, self.filters) if self.is_small else None

    def read(self, *alike: ParquetPiece) -> Rows:
        tables = [
            read_parquet(each.file, each._read_rows, each.is_small) for each in (self, *alike)
        ]
        return Rows(pa.concat_tables(tables).combine_chunks() if alike else tables[0])

    def may_hold(self, node: Any) -> bool:
        """Return False only if the row groups' statistics prove that no row has this id."""

        def may_be_in(reader: pq.ParquetFile, name: str) -> bool:
            in_file = self.mapping[name][0] if self.mapping and name in self.mapping else name
            if not in_file or in_file not in reader.schema_arrow.names or isinstance(node, bytes):
                return True
            kind, wanted = reader.schema_arrow.field(in_file).type, Filter(name, "=", str(node))
            groups = map(reader.metadata.row_group, self.row_groups)
            with suppress(InputError):
                return any(wanted.may_admit(_min_max(each, in_file, kind), "") for each in groups)
            return True

        ends = self.columns.ids
        return read_parquet(self.file, lambda reader: any(may_be_in(reader, end) for end in ends))

    def extremes(self, name: str) -> pa.ChunkedArray | None:
        """Return each row group's minimum and maximum of a column, from the statistics.

        Return None if the rows must be read instead, as when they are filtered or have nulls.
        """

        def read(reader: pq.ParquetFile) -> pa.ChunkedArray | None:
            kind = reader.schema_arrow.field(name).type
            at = [column.path for column in reader.schema].index(name)
            groups = list(map(reader.metadata.row_group, self.row_groups))
            bounds = [_min_max(group, name, kind) for group in groups]
            if is_string(kind) or any(each is None for each in bounds):
                return None
            may_have_nulls = any(group.column(at).statistics.null_count != 0 for group in groups)
            return None if may_have_nulls else pa.chunked_array(bounds)

        is_plain = not (self.filters or self.mapping) and name in self.columns.in_file
        return read_parquet(self.file, read) if is_plain else None

    def _read_rows(self, reader: pq.ParquetFile) -> pa.Table:
        names = list(dict.fromkeys([*self.columns.in_file, *(f.column for f in self.filters)]))
        if self.mapping is None:
            table = self._read_file_columns(reader, names)
        else:
            present = [in_file for name in names if (in_file := self.mapping[name][0])]
            table = _apply_mapping(self._read_file_columns(reader, present), names, self.mapping)
        return _drop_deleted(self.columns.with_constants(table), self.deleted)

    def _read_file_columns(self, reader: pq.ParquetFile, names: list[str]) -> pa.Table:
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
    place, origin, is_small = file.place, str(file.place), file.size <= SMALL_BYTES
    metadata, schema = read_parquet(
        place, lambda reader: (reader.metadata, reader.schema_arrow), is_small
    )
    mapping = None if file.columns is None else _map_columns(file.columns, schema)
    table_schema = (
        schema if mapping is None else pa.schema((c.name, c.kind) for _, c in mapping.values())
    )
    if not metadata.num_rows or not (selected := select(table_schema, file.constants, origin)):
        return None
    columns, filters = selected
    groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]

    def bounds(group: Any, name: str) -> pa.Array | None:
        in_file = mapping[name][0] if mapping else name
        kind = table_schema.field(name).type
        if not in_file or schema.field(in_file).type != kind:
            return None
        return _min_max(group, in_file, kind)

    pieces: list[ParquetPiece] = []
    for number, group in enumerate(groups):
        rows = group.num_rows
        if not rows or not all(f.may_admit(bounds(group, f.column), origin) for f in filters):
            continue
        if pieces and pieces[-1].rows + rows <= CHUNK_ROWS // 8:
            last = pieces[-1]
            pieces[-1] = replace(last, row_groups=(*last.row_groups, number), rows=last.rows + rows)
        else:
            step = math.ceil(rows / math.ceil(rows / CHUNK_ROWS))
            spans = ((skip, min(step, rows - skip)) for skip in range(0, rows, step))
            pieces += (
                ParquetPiece(place, columns, filters, (number,), *span, is_small, mapping)
                for span in spans
            )
    if file.deleted:
        starts = [0, *accumulate(group.num_rows for group in groups)]
        pieces = [_with_deleted(piece, file.deleted, starts) for piece in pieces]
    differing = [
        name
        for name, constant in select.also_partitioned(filters, file.constants).items()
        if not all(_equals_constant(bounds(group, name), constant) for group in groups)
    ]
    ends = {
        mapping[name][0] if mapping else name for name in columns.ids if name in table_schema.names
    }
    text_bytes = _estimate_text_bytes(max(groups, key=lambda group: group.num_rows), ends)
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
    table = read_columns(file.place)
    if file.columns is not None:
        mapping = _map_columns(file.columns, table.schema)
        table = _apply_mapping(table, list(mapping), mapping)
        for name, constant in file.constants.items():
            table = table.append_column(name, pa.repeat(constant.value, len(table)))
    return _drop_deleted(table, file.deleted)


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


def _map_columns(columns: Sequence[TableColumn], schema: pa.Schema) -> _ColumnMapping:
    """Find each column of a table in one file: by its field id, or else by its name."""
    numbers = ((field.name, (field.metadata or {}).get(b"PARQUET:field_id")) for field in schema)
    by_number = {int(number): name for name, number in numbers if number}
    by_name = {name.casefold(): name for name in schema.names} | {n: n for n in schema.names}

    def find(column: TableColumn) -> str | None:
        if column.number is not None and by_number:
            return by_number.get(column.number)
        names = [*column.stored_names, *map(str.casefold, column.stored_names)]
        return next((by_name[name] for name in names if name in by_name), None)

    return {column.name: (find(column), column) for column in columns}


def _apply_mapping(table: pa.Table, names: Sequence[str], mapping: _ColumnMapping) -> pa.Table:
    """Return the columns of a file under the names and time zones that its table has now."""

    def values(in_file: str | None, column: TableColumn) -> Any:
        if in_file is None:
            return pa.repeat(pa.scalar(column.default, column.kind), len(table))
        is_time = pa.types.is_temporal(column.kind)
        return table[in_file].cast(column.kind, safe=False) if is_time else table[in_file]

    return pa.table({name: values(*mapping[name]) for name in names}) if names else table


def _with_deleted(piece: ParquetPiece, deleted: Deleted, starts: Sequence[int]) -> ParquetPiece:
    flags = np.concatenate([deleted.mask(starts[at], starts[at + 1]) for at in piece.row_groups])
    return replace(piece, deleted=Deleted.from_mask(flags[piece.skip : piece.skip + piece.rows]))


def _drop_deleted(table: pa.Table, deleted: Deleted | None) -> pa.Table:
    return table.filter(as_flags(~deleted.mask(0, len(table)))) if deleted else table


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
