"""An Iceberg table's current snapshot, from `pyiceberg`."""

import hashlib
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.edges.file import Deleted, File, TableColumn
from wdcmm_dask.edges.filters import Filter, admit
from wdcmm_dask.edges.listing import Listing
from wdcmm_dask.edges.parquet import read_columns
from wdcmm_dask.edges.partitions import Constant
from wdcmm_dask.edges.tables.common import lacking, unsupported
from wdcmm_dask.errors import InputError
from wdcmm_dask.storage.place import Place
from wdcmm_dask.storage.urls import redacted

LOG = "metadata"
#: The name of a metadata file, with its version.
METADATA = r"(?:v(\d+)|(\d+)-[\w-]+)(?:\.gz)?\.metadata\.json(?:\.gz)?"


def current_files(root: Place, listing: Listing, filters: Sequence[Filter]) -> list[File]:
    """The snapshot of the newest metadata file. Where that is in doubt, only a catalog knows."""
    by_version: dict[int, list[str]] = {}
    for name in listing[root / LOG]:
        if found := re.fullmatch(METADATA, name):
            by_version.setdefault(int(found[1] or found[2]), []).append(name)
    newest = by_version[max(by_version)]
    # Two of the newest are a commit and its rival; two first ones, two tables in one folder.
    for rivals in (newest, by_version.get(0, [])):
        if len(rivals) > 1:
            raise InputError(
                f"The Iceberg table {root} has both {rivals[0]} and {rivals[1]}. In place of the "
                "folder, give the metadata file that its catalog names."
            )
    return files_in(root / LOG / newest[0], filters)


def files_in(metadata: Place, filters: Sequence[Filter]) -> list[File]:
    try:
        from wdcmm_dask.edges.tables.iceberg_io import open_table
    except ImportError:
        raise lacking("iceberg", "an Iceberg", metadata) from None
    try:
        table, locate = open_table(metadata)
        tasks = list(table.scan().plan_files())
    except Exception as error:  # pyiceberg's errors have no common class.
        if "equality deletes" in str(error):
            raise unsupported("equality deletes", metadata) from None
        reason = " ".join(str(error).split())[:200]
        raise InputError(
            redacted(f"Cannot read the Iceberg table {metadata} ({reason}). Check it, and access.")
        ) from None

    columns, files = _columns(table), []
    for task in tasks:
        constants = _constants(table, task.file, columns)
        if not admit(filters, constants):
            continue
        for each in (task.file, *task.delete_files):
            if (form := each.file_format.name) != "PARQUET":
                feature = (
                    "deletion vectors in Puffin files" if form == "PUFFIN" else f"{form} files"
                )
                raise unsupported(feature, metadata)
        deletes = sorted(each.file_path for each in task.delete_files)
        deleted = _deleted(task.file, list(map(locate, deletes))) if deletes else None
        own = tuple(column for column in columns if column.name not in constants)
        # Iceberg never writes a file twice, so the names say when the rows have changed.
        version = hashlib.sha256(repr((columns, deletes)).encode()).hexdigest()
        place, size = locate(task.file.file_path), task.file.file_size_in_bytes
        files.append(File(place, size, version, constants, "Iceberg", own, deleted))
    return files


def _columns(table: Any) -> list[TableColumn]:
    schema = table.schema()
    names = {each.field_id: tuple(each.names) for each in table.name_mapping() or ()}
    return [
        TableColumn(
            field.name,
            kind,
            field.field_id,
            names.get(field.field_id, (field.name,)),
            field.initial_default,
        )
        for field, kind in zip(schema.fields, schema.as_arrow().types, strict=True)
    ]


def _constants(table: Any, file: Any, columns: Sequence[TableColumn]) -> dict[str, Constant]:
    """The columns by whose own value the file is partitioned."""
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
    return Deleted.where(flags)
