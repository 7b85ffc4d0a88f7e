"""Read the log of a Spark streaming query, which lists the files of each finished batch."""

import json
import re
from collections.abc import Sequence
from urllib.parse import unquote

from wdcmm_dask.edges.file import File
from wdcmm_dask.edges.filters import Filter, admit_partition
from wdcmm_dask.edges.listing import Listing
from wdcmm_dask.edges.partitions import FolderTypes, folder_values
from wdcmm_dask.edges.tables.common import file_infos
from wdcmm_dask.errors import InputError
from wdcmm_dask.storage.place import Place

LOG = "_spark_metadata"


def current_files(table: Place, listing: Listing, filters: Sequence[Filter]) -> list[File]:
    paths, types = _committed_paths(table, listing), FolderTypes()
    for path in paths:
        types.learn(folder_values(path))
    paths = [path for path in paths if admit_partition(filters, types.typed(folder_values(path)))]
    infos = file_infos([table / path for path in paths], table, listing)
    return [
        File(table / path, info, constants=types.typed(folder_values(path)))
        for path, info in zip(paths, infos, strict=True)
    ]


def _committed_paths(table: Place, listing: Listing) -> list[str]:
    """Return the data files' paths in the table. A compacted batch replaces all before it."""
    names = (name for name in listing[table / LOG] if re.fullmatch(r"\d+(\.compact)?", name))
    batches = {int(name.partition(".")[0]): name for name in sorted(names)}
    first = max((number for number, name in batches.items() if "." in name), default=0)
    actions: dict[str, str] = {}
    for number in range(first, max(batches, default=-1) + 1):
        if number not in batches:
            raise InputError(
                f"The log of the Spark streaming table {table} goes up to batch {max(batches)}, "
                f"but batch {number} is missing. Restore {table / LOG / str(number)}."
            )
        file = table / LOG / batches[number]
        try:
            version, *lines = (file.read() or b"").decode().splitlines()
            if version != "v1":
                raise ValueError(version)
            entries = map(json.loads, filter(None, lines))
            actions |= {entry["path"]: entry.get("action", "add") for entry in entries}
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{table} is a Spark streaming table, and {file} is not a log of version 1. "
                "Export its current rows to plain Parquet."
            ) from None
    return sorted({path_within(table, uri) for uri, action in actions.items() if action == "add"})


def path_within(table: Place, uri: str) -> str:
    """Return a file's path within a table that its writer may have seen at another address."""
    *folders, name = unquote(uri).split("/")
    while folders and "=" in folders[-1] and folders[-1] != table.name:
        name = f"{folders.pop()}/{name}"
    return name
