"""Table formats, whose folders also hold the files of deleted rows."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import pyarrow as pa

from wdcmm_dask.errors import InputError
from wdcmm_dask.store import Place, redacted

_LOG = "_delta_log"
_BOOKKEEPING = re.compile(rf"(.*?)/({_LOG}(/|$)|\.hoodie(/|$)|metadata/[^/]*\.metadata\.json$)")
#: The reader features that leave the Parquet files meaning what they say.
_HARMLESS = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck", "typeWidening", "variantType"}


def is_delta_table(folder: Place) -> bool:
    with suppress(PermissionError):
        return folder.store.isdir((folder / _LOG).path)
    return False


def check_no_table_among(paths: Iterable[str]) -> None:
    for path in paths:
        if found := _BOOKKEEPING.match(path):
            raise _not_plain(found[1], _LOG in found[2])


def check_not_inside_table(folder: Place) -> None:
    """Refuse a table's partition, or some of its files."""
    root = re.sub(r"(/[^/]*=[^/]*)*/?$", "", folder.path, count=1)
    if root and is_delta_table(Place(folder.store, root)):
        raise _not_plain(root, delta=True)
    if root.endswith("/data"):
        with suppress(FileNotFoundError, NotADirectoryError, PermissionError):
            check_no_table_among(folder.store.ls(f"{root[:-5]}/metadata", detail=False))


def _not_plain(root: str, delta: bool) -> InputError:
    remedy = (
        "Give the table's own folder, and choose partitions with --filter."
        if delta
        else "Export its current rows to plain Parquet, and read that."
    )
    kind = "a Delta" if delta else "an Iceberg or Hudi"
    return InputError(f"{root} is {kind} table, whose files include deleted rows. {remedy}")


def current_files(folder: Place) -> list[str]:
    """The paths of the Parquet files that make up a Delta table now."""
    try:
        from deltalake import DeltaTable
        from deltalake.exceptions import DeltaError
    except ImportError:
        raise InputError(
            f"{folder} is a Delta table, whose files include deleted rows. To read it, install "
            "wdcmm-dask's `delta` extra where the workers run."
        ) from None
    location = folder.path if folder.is_local else folder.store.unstrip_protocol(folder.path)
    try:
        table = DeltaTable(location, storage_options=_storage_options(folder.store))
        _check_features(table, folder)
        return [folder.store._strip_protocol(uri) for uri in table.file_uris()]
    except (DeltaError, OSError) as error:
        raise InputError(
            redacted(f"Cannot read the Delta table {folder}: {error}. Check its log, and access.")
        ) from None


def _check_features(table: Any, folder: Place) -> None:
    features = set(table.protocol().reader_features or ()) - _HARMLESS - {"columnMapping"}
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        features.add("columnMapping")
    if "deletionVectors" in features and not any(
        map(len, pa.RecordBatchReader.from_stream(table.deletion_vectors()))
    ):
        features.remove("deletionVectors")
    if features:
        raise InputError(
            f"The Delta table {folder} uses {', '.join(sorted(features))}, which cannot be read "
            "here. Export its current rows to plain Parquet, or pass them as a Dask DataFrame."
        )


def _storage_options(store: Any) -> dict[str, str]:
    """deltalake has its own S3 client, which must go where fsspec's goes."""
    if "s3" not in store.protocol:
        return {}
    endpoint = store.endpoint_url or store.client_kwargs.get("endpoint_url")
    endpoint = endpoint or os.environ.get("AWS_ENDPOINT_URL")
    options = {
        "aws_endpoint_url": endpoint,
        "aws_allow_http": "true" if str(endpoint).startswith("http:") else None,
        "aws_access_key_id": store.key,
        "aws_secret_access_key": store.secret,
        "aws_session_token": store.token,
    }
    return {name: value for name, value in options.items() if value}
