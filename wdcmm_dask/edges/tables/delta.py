"""Get a Delta table's files, schema, partition values and deletion vectors from `deltalake`."""

import re
from collections.abc import Sequence
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from wdcmm_dask.edges.file import Deleted, File, TableColumn
from wdcmm_dask.edges.filters import Filter, admit_partition
from wdcmm_dask.edges.listing import Listing
from wdcmm_dask.edges.partitions import Constant
from wdcmm_dask.edges.tables.common import (
    locate,
    missing_extra_error,
    unsupported_error,
    with_details,
)
from wdcmm_dask.errors import InputError
from wdcmm_dask.storage.delta_settings import storage_options
from wdcmm_dask.storage.place import Place
from wdcmm_dask.storage.urls import redacted

#: The reader features that are applied here, or that do not change the meaning of the rows.
_SUPPORTED_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"),
    *("typeWidening", "typeWidening-preview", "variantType", "variantType-preview"),
}


def current_files(root: Place, listing: Listing, filters: Sequence[Filter]) -> list[File]:
    try:
        from deltalake import DeltaTable
        from deltalake.exceptions import DeltaError
    except ImportError:
        raise missing_extra_error("delta", "a Delta", root) from None
    store = root.store
    if not (store.is_local or store.is_bucket or store.protocol == "hdfs") or store.chain:
        raise InputError(
            f"The Delta table {root} is on a store that deltalake cannot reach. Copy it to a disk, "
            "S3, Azure, Google Cloud Storage or HDFS."
        )
    try:
        table = DeltaTable(store.url(root.resolved.path), storage_options=storage_options(root))
        if unknown := set(table.protocol().reader_features or ()) - _SUPPORTED_FEATURES:
            raise unsupported_error(", ".join(sorted(unknown)), root)
        return with_details(_files(table, root, filters), root, listing)
    except (DeltaError, OSError) as error:
        raise InputError(
            redacted(f"Cannot read the Delta table {root} ({error}). Check its log, and access.")
        ) from None


def _files(table: Any, root: Place, filters: Sequence[Filter]) -> list[File]:
    actions = pa.table(table.get_add_actions())
    mapping = table.metadata().configuration.get("delta.columnMapping.mode", "none").lower()
    partitioned = table.metadata().partition_columns
    schema = pa.schema(table.schema().to_arrow())
    columns = tuple(_column(each, mapping) for each in schema if each.name not in partitioned)
    wanted, counts = {}, {}
    for row, path in enumerate(actions["path"].to_pylist()):
        constants = {name: Constant(actions["partition"][row][name]) for name in partitioned}
        if admit_partition(filters, constants):
            wanted[place := _place_of(unquote(path), root)] = constants
            if "deletion_vector" in actions.column_names:
                counts[place] = (actions["deletion_vector"][row].as_py() or {}).get("cardinality")
    deleted = _deletion_vectors(table, root, {place: n for place, n in counts.items() if n})
    return [
        File(place, {}, None, constants, "Delta", columns, deleted.get(place))
        for place, constants in wanted.items()
    ]


def _place_of(path: str, root: Place) -> Place:
    """Return the file at a path in the log, which is absolute if the table is a shallow clone."""
    return locate(path, root) if re.match(r"/|[A-Za-z][\w+.-]*:/", path) else root / path


def _column(field: pa.Field, mapping: str) -> TableColumn:
    if mapping == "none":
        return TableColumn(field.name, field.type, None, (field.name,))
    number = int(field.metadata[b"delta.columnMapping.id"]) if mapping == "id" else None
    stored = field.metadata[b"delta.columnMapping.physicalName"].decode()
    return TableColumn(field.name, field.type, number, (stored,))


def _deletion_vectors(table: Any, root: Place, counts: dict[Place, int]) -> dict[Place, Deleted]:
    """Return the deleted rows of the files in `counts`, and check their number against it."""
    found, inside = {}, unquote(table.table_uri).rstrip("/") + "/"
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()) if counts else ():
        for uri, kept in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
            place = _place_of(unquote(uri).removeprefix(inside), root)
            flags = ~kept.values.to_numpy(zero_copy_only=False)
            if flags.sum() == counts.get(place):
                found[place] = Deleted.from_mask(flags)
    if missing := set(counts) - set(found):
        raise OSError(f"the deletion vector of {min(map(str, missing))} does not match the log")
    return found
