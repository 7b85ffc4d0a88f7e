"""Parquet files as pieces."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq

from wdcmm_dask.edges.columns import Columns, choose_columns
from wdcmm_dask.edges.files import File
from wdcmm_dask.edges.pieces import CHUNK_ROWS
from wdcmm_dask.errors import InputError
from wdcmm_dask.options import ReadOptions


@dataclass(frozen=True)
class ParquetPiece:
    """Rows `skip` … `skip + rows` of some neighbouring row groups."""

    file: File
    columns: Columns
    row_groups: range
    skip: int
    rows: int

    @property
    def origin(self) -> str:
        return self.file.name

    def read(self) -> pa.Table:
        batches, passed = [], 0
        with _opened(self.file) as reader:
            for batch in reader.iter_batches(
                1 << 19, self.row_groups, self.columns.names, use_threads=False
            ):
                if passed + len(batch) > self.skip:
                    batches.append(batch.slice(max(0, self.skip - passed)))
                passed += len(batch)
                if passed >= self.skip + self.rows:
                    break
        return pa.Table.from_batches(batches).slice(0, self.rows)


def parquet_pieces(file: File, options: ReadOptions) -> list[ParquetPiece]:
    """One piece for each row group, and several for a row group that no task should hold."""
    with _opened(file) as reader:
        metadata, schema = reader.metadata, reader.schema_arrow
    if metadata.num_rows == 0:
        return []
    columns = choose_columns(schema, options, file.name)
    pieces: list[ParquetPiece] = []
    for group in range(metadata.num_row_groups):
        rows = metadata.row_group(group).num_rows
        if pieces and pieces[-1].rows + rows <= CHUNK_ROWS // 8:
            last = pieces.pop()
            groups = range(last.row_groups.start, group + 1)
            pieces.append(ParquetPiece(file, columns, groups, last.skip, last.rows + rows))
        elif rows:
            step = -(-rows // -(-rows // CHUNK_ROWS))
            pieces += (
                ParquetPiece(file, columns, range(group, group + 1), skip, min(step, rows - skip))
                for skip in range(0, rows, step)
            )
    return pieces


@contextmanager
def _opened(file: File) -> Iterator[pq.ParquetFile]:
    try:
        with file.open() as stream:
            yield pq.ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, OSError) as error:
        raise InputError(
            f"Cannot read {file.name} as Parquet: {str(error).strip()} "
            "If the file is damaged or was still being written, write it again."
        ) from error
