"""Write one run's rows to a Delta table, in a single commit."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from typing import Any

import pyarrow as pa

from wdcmm_dask.edges.listing import is_marker
from wdcmm_dask.edges.tables.delta import storage_options
from wdcmm_dask.errors import InputError
from wdcmm_dask.queries.output import check_not_in_result
from wdcmm_dask.results.writing import check_folder_name
from wdcmm_dask.storage.place import Place
from wdcmm_dask.storage.urls import redacted


def check_table(out: Any) -> Place:
    check_not_in_result(root := Place.at(out))
    if root.exists() and not root.is_folder():
        raise InputError(f"{root} is a file. Give the folder of a Delta table, or a new one.")
    check_folder_name(root)
    root.check_writable("the export")
    # A first export that failed may have left its partition.
    foreign = [name for name in root.names() if not (is_marker(name) or name.startswith("run="))]
    if foreign and not (root / "_delta_log").is_folder():
        raise InputError(f"{root} holds {foreign[0]}, and is no Delta table. Give a new folder.")
    return root


def write(tables: Iterator[pa.Table], root: Place, run: str, overwrite: bool) -> None:
    """Add the rows of a run. If the table has other rows of that run, `overwrite` must be set."""
    try:
        from deltalake import CommitProperties, DeltaTable, write_deltalake
        from deltalake.exceptions import CommitFailedError, DeltaError
    except ImportError:
        raise InputError(
            f"To write the Delta table {root}, install wdcmm-dask's `delta` extra here: in its "
            "clone, run pip install '.[delta]'."
        ) from None
    first, failures = next(tables), []
    # Delta has no unsigned integers, and tomorrow's ids may need more bits than today's.
    kind = first["node"].type
    if pa.types.is_integer(kind):
        kind = pa.decimal128(20, 0) if kind == pa.uint64() else pa.int64()
    schema = first.schema.set(1, pa.field("node", kind))

    def batches() -> Iterator[pa.RecordBatch]:
        try:
            for table in chain([first], tables):
                yield from table.cast(schema).to_batches()
        except Exception as error:
            failures.append(error)
            raise

    url, options = root.store.url(root.resolved.path), storage_options(root)
    predicate = "run = '{}'".format(run.replace("'", "''"))
    try:
        if not DeltaTable.is_deltatable(url, options):
            # deltalake finds no conflict between two writes that each create the table.
            with suppress(CommitFailedError):
                DeltaTable.create(
                    url,
                    schema,
                    mode="ignore",
                    partition_by=["run"],
                    storage_options=options,
                    commit_properties=CommitProperties(max_commit_retries=0),
                )
        table = DeltaTable(url, storage_options=options)
        _check_schema(pa.schema(table.schema().to_arrow()), schema, root)
        if not overwrite:
            stored = pa.RecordBatchReader.from_stream(table.scan(predicate=predicate))
            if (found := _digest(stored, schema)) is not None:
                if found == _digest(batches(), schema):
                    return
                raise InputError(
                    f"The Delta table {root} already has other rows for the run {run!r}. Give "
                    "another --run to keep both, or --overwrite to replace those."
                )
        # The commit fails if the run's rows have changed since `table` was opened.
        write_deltalake(
            table,
            pa.RecordBatchReader.from_batches(schema, batches()),
            mode="overwrite",
            predicate=predicate,
            schema_mode="merge",
        )
    except DeltaError as error:
        if failures:
            raise failures[0] from None
        raise OSError(redacted(f"Cannot write the Delta table {root}: {error}")) from None


def _digest(batches: Iterable[pa.RecordBatch], schema: pa.Schema) -> int | None:
    """Return a digest of the columns of `schema`, in any order of rows; None if there is no row."""
    from pandas.util import hash_pandas_object

    sums = []
    for batch in filter(len, batches):
        cells = {}
        for name, kind in zip(schema.names, schema.types, strict=True):
            column = batch[name] if name in batch.column_names else pa.nulls(len(batch), kind)
            if pa.types.is_integer(kind) or pa.types.is_floating(kind):
                cells[name] = column.fill_null(-1)
            else:
                column = column.cast(pa.string()) if pa.types.is_decimal(kind) else column
                cells[name] = column.cast(pa.large_binary()).fill_null(b"")
        hashes = hash_pandas_object(pa.table(cells).to_pandas(), index=False)
        sums.append(int(hashes.to_numpy().sum()))
    return sum(sums) % 2**64 if sums else None


def _check_schema(theirs: pa.Schema, ours: pa.Schema, root: Place) -> None:
    """Refuse a table of other types, where deltalake would cast the ids or add our columns."""
    for name in ours.names[:4]:
        kind = theirs.field(name).type if name in theirs.names else "no such column"
        families = {
            re.sub(r"^(large|fixed_size)_|_view$|\[.*", "", str(each))
            for each in (kind, ours.field(name).type)
        }
        if len(families) > 1:
            raise InputError(
                f"For {name!r}, the Delta table {root} has {kind}, and this export "
                f"{ours.field(name).type}. Give a table of such exports, or a new folder."
            )
