"""Parquet files as pieces."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import pyarrow as pa
import pyarrow.parquet as pq

from wdcmm_dask.edges.columns import Columns, choose_columns
from wdcmm_dask.edges.filters import Filter, on_columns
from wdcmm_dask.edges.pieces import CHUNK_ROWS, Input, Rows, reading
from wdcmm_dask.errors import InputError
from wdcmm_dask.options import ReadOptions
from wdcmm_dask.store import Place

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class ParquetPiece:
    """Rows `skip` … `skip + rows` of some row groups."""

    file: Place
    columns: Columns
    filters: list[Filter]
    row_groups: tuple[int, ...]
    skip: int
    rows: int

    @property
    def origin(self) -> str:
        return str(self.file)

    def read(self) -> Rows:
        return Rows(read_parquet(self.file, self._read_rows))

    def _read_rows(self, reader: pq.ParquetFile) -> pa.Table:
        names = list(dict.fromkeys([*self.columns.names, *(each.column for each in self.filters)]))
        batches, passed = [], 0
        for batch in reader.iter_batches(1 << 19, self.row_groups, names, use_threads=False):
            if passed + len(batch) > self.skip:
                batches.append(batch.slice(max(0, self.skip - passed)))
            passed += len(batch)
            if passed >= self.skip + self.rows:
                return pa.Table.from_batches(batches).slice(0, self.rows)
        raise InputError(f"{self.file} changed while it was being read. Run the job again.")


def parquet_input(file: Place, options: ReadOptions, filters: list[Filter]) -> Input | None:
    """About one piece for each row group that the filters may admit, none too large for a task."""
    metadata, schema = read_parquet(file, lambda reader: (reader.metadata, reader.schema_arrow))
    if metadata.num_rows == 0:
        return None
    columns = choose_columns(schema, options, str(file))
    columns, filters = on_columns(filters, columns, schema.names, file.path, str(file))
    pieces: list[ParquetPiece] = []
    for number in range(metadata.num_row_groups):
        group = metadata.row_group(number)
        rows = group.num_rows
        if not rows or not all(_may_admit(each, group, schema, str(file)) for each in filters):
            continue
        if pieces and pieces[-1].rows + rows <= CHUNK_ROWS // 8:
            last = pieces[-1]
            pieces[-1] = replace(last, row_groups=(*last.row_groups, number), rows=last.rows + rows)
        else:
            step = -(-rows // -(-rows // CHUNK_ROWS))
            pieces += (
                ParquetPiece(file, columns, filters, (number,), skip, min(step, rows - skip))
                for skip in range(0, rows, step)
            )
    return Input(str(file), "Parquet", columns, pieces)


def read_parquet(file: Place, action: Callable[[pq.ParquetFile], _Result]) -> _Result:
    def read() -> _Result:
        # Parquet asks for the ranges that it needs; reading ahead would fetch other columns.
        with file.store.open(file.path, "rb", cache_type="none") as stream:
            return action(pq.ParquetFile(stream, buffer_size=8 << 20, pre_buffer=False))

    return reading(file, "Parquet", read)


def encode_parquet(table: pa.Table, repetitive: str) -> bytes:
    """Only the `repetitive` column gets a dictionary; for the others, trying one is slow."""
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, use_dictionary=[repetitive], write_statistics=["node", "community"])
    return sink.getvalue().to_pybytes()


def _may_admit(condition: Filter, group: Any, schema: pa.Schema, origin: str) -> bool:
    kind = schema.field(condition.column).type
    # The statistics of other types are rounded, truncated or stored in another form.
    exact = pa.types.is_integer(kind) or pa.types.is_date(kind) or kind == pa.string()
    exact |= pa.types.is_timestamp(kind) and kind.unit != "ns"
    for column in map(group.column, range(group.num_columns)):
        bounds = column.statistics if column.path_in_schema == condition.column else None
        if exact and bounds is not None and bounds.has_min_max:
            return condition.may_admit(bounds.min, bounds.max, kind, origin)
    return True
