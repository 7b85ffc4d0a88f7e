"""Get the files, partition values and position deletes of an Iceberg snapshot from `pyiceberg`."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.edges.file import Deleted, File, TableColumn
from wdcmm_dask.edges.filters import Filter, admit_partition
from wdcmm_dask.edges.listing import Listing
from wdcmm_dask.edges.parquet import read_columns
from wdcmm_dask.edges.partitions import Constant
from wdcmm_dask.edges.tables.catalog import CatalogTable
from wdcmm_dask.edges.tables.common import (
    file_infos,
    missing_extra_error,
    one_line,
    unsupported_error,
)
from wdcmm_dask.errors import InputError
from wdcmm_dask.storage.place import Place

if TYPE_CHECKING:
    from wdcmm_dask.edges.tables.iceberg_io import Log


def current_files(
    table: Place | CatalogTable, listing: Listing, filters: Sequence[Filter]
) -> list[File]:
    """Return the files of a catalog's table, or of the snapshot in a metadata file."""
    try:
        from wdcmm_dask.edges.tables.iceberg_io import Log
    except ImportError:
        raise missing_extra_error("iceberg", "an Iceberg", table) from None
    try:
        return _files(Log(table), listing, filters)
    except InputError:
        raise
    except Exception as error:  # pyiceberg's errors have no common class.
        if "equality deletes" in str(error):
            raise unsupported_error("equality deletes", table) from None
        raise InputError(
            f"Cannot read the Iceberg table {table} ({one_line(error)}). Check it, and access."
        ) from None


def _files(log: Log, listing: Listing, filters: Sequence[Filter]) -> list[File]:
    table, tasks = log.table, log.plan(filters)
    columns, wanted = _columns(table), []
    for task in tasks:
        constants = _constants(table, task.file, columns)
        if not admit_partition(filters, constants):
            continue
        for each in (task.file, *task.delete_files):
            if (form := each.file_format.name) != "PARQUET":
                what = "deletion vectors in Puffin" if form == "PUFFIN" else form
                raise unsupported_error(f"{what} files", log.file)
        deletes = sorted(each.file_path for each in task.delete_files)
        deleted = _deleted(task.file, list(map(log.locate, deletes))) if deletes else None
        own = tuple(column for column in columns if column.name not in constants)
        wanted.append((log.locate(task.file.file_path), constants, own, deleted))
    infos = file_infos([place for place, *_ in wanted], log.file, listing)
    return [
        File(place, info, None, constants, "Iceberg", own, deleted)
        for (place, constants, own, deleted), info in zip(wanted, infos, strict=True)
    ]


def _columns(table: Any) -> list[TableColumn]:
    schema, columns = table.schema(), []
    mapped = {each.field_id: tuple(each.names) for each in table.name_mapping() or ()}
    for field, kind in zip(schema.fields, schema.as_arrow().types, strict=True):
        names = mapped.get(field.field_id, (field.name,))
        columns.append(TableColumn(field.name, kind, field.field_id, names, field.initial_default))
    return columns


def _constants(table: Any, file: Any, columns: Sequence[TableColumn]) -> dict[str, Constant]:
    """Return the values of the columns by which a file is partitioned without a transform."""
    by_number, constants = {column.number: column for column in columns}, {}
    for at, field in enumerate(table.specs()[file.spec_id].fields):
        if str(field.transform) == "identity" and (column := by_number.get(field.source_id)):
            # A type that cannot be converted is read from the file.
            with suppress(pa.ArrowException):
                constants[column.name] = Constant(pa.scalar(file.partition[at], column.kind))
    return constants


def _deleted(file: Any, deletes: Sequence[Place]) -> Deleted:
    flags = np.zeros(file.record_count, bool)
    for place in deletes:
        rows = read_columns(place, ["file_path", "pos"])
        flags[rows["pos"].filter(pc.equal(rows["file_path"], file.file_path)).to_numpy()] = True
    return Deleted.from_mask(flags)
