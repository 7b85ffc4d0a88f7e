"""Writing one run's rows to a Delta table, in a single commit."""

import re
from collections.abc import Iterator
from itertools import chain
from typing import Any

import pyarrow as pa

from wdcmm_dask.edges.listing import is_marker
from wdcmm_dask.edges.tables.delta import storage_options
from wdcmm_dask.errors import InputError
from wdcmm_dask.queries.output import check_apart
from wdcmm_dask.storage.place import Place
from wdcmm_dask.storage.urls import redacted

#: How many of a table's commits are asked where a run's rows came from.
_RECENT = 30


def check_table(out: Any) -> Place:
    check_apart(root := Place.at(out))
    if root.exists() and not root.is_folder():
        raise InputError(f"{root} is a file. Give the folder of a Delta table, or a new one.")
    root.check_writable("the export")
    # A first export that failed may have left its partition.
    foreign = [name for name in root.names() if not (is_marker(name) or name.startswith("run="))]
    if foreign and not (root / "_delta_log").is_folder():
        raise InputError(f"{root} holds {foreign[0]}, and is no Delta table. Give a new folder.")
    return root


def write(tables: Iterator[pa.Table], root: Place, run: str, origin: str) -> list[str]:
    """`origin` names the result. Returns the warnings."""
    try:
        from deltalake import CommitProperties, DeltaTable, write_deltalake
        from deltalake.exceptions import DeltaError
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
    try:
        partitions, before = ["run"], origin
        if (root / "_delta_log").is_folder():
            table = DeltaTable(url, storage_options=options)
            _check_alike(pa.schema(table.schema().to_arrow()), schema, root)
            partitions = table.metadata().partition_columns
            own = (each for each in table.history(_RECENT) if each.get("wdcmm.run") == run)
            before = next(own, {}).get("wdcmm.result", origin)
        write_deltalake(
            url,
            pa.RecordBatchReader.from_batches(schema, batches()),
            partition_by=partitions,
            mode="overwrite",
            predicate="run = '{}'".format(run.replace("'", "''")),
            schema_mode="merge",
            storage_options=options,
            commit_properties=CommitProperties(
                custom_metadata={"wdcmm.run": run, "wdcmm.result": origin}
            ),
        )
    except DeltaError as error:
        if failures:
            raise failures[0] from None
        raise OSError(redacted(f"Cannot write the Delta table {root}: {error}")) from None
    if before == origin:
        return []
    return [
        f"This has replaced the rows of the run {run!r}, which came from {before}. To keep both "
        "results, export each with a --run of its own."
    ]


def _check_alike(theirs: pa.Schema, ours: pa.Schema, root: Place) -> None:
    """deltalake would cast the ids, or add our columns to a table of something else."""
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
