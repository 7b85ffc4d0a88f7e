"""Which metadata file of an Iceberg table's folder is current. Only its catalog knows for sure.

So the newest is taken only if nothing in the folder speaks against it, and with a warning.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any

from wdcmm_dask.edges.file import File
from wdcmm_dask.edges.filters import Filter
from wdcmm_dask.edges.listing import Listing, is_marker
from wdcmm_dask.edges.tables import iceberg
from wdcmm_dask.errors import InputError
from wdcmm_dask.storage.place import Place
from wdcmm_dask.storage.urls import redacted

LOG, DATA = "metadata", "data"
#: The name of a metadata file, with its version.
METADATA = r"(?:v(\d+)|(\d+)-[\w-]+)(?:\.gz)?\.metadata\.json(?:\.gz)?"
#: The name that Iceberg's writers give a data file, with the id of the write.
_DATA_FILE = re.compile(r"\d{5,}-\d+-([0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})[\w-]*\.parquet")
#: A table with this file has no catalog but its folder.
_HINT = "version-hint.text"
_BY_CATALOG = "iceberg://CATALOG/NAMESPACE.TABLE"


def current_files(root: Place, listing: Listing, filters: Sequence[Filter]) -> list[File]:
    entries = listing[root / LOG]
    found = ((name, re.fullmatch(METADATA, name)) for name in entries)
    numbers = {name: int(match[1] or match[2]) for name, match in found if match}
    newest = max(numbers, key=numbers.__getitem__)
    with iceberg.opened(root / LOG / newest) as log:
        _check_one_history(root, numbers, newest, log)
        _check_no_later_commit(root, listing, entries[newest], log)
        files = iceberg.files_of(log, listing, filters)
    if _HINT in entries and newest.startswith("v"):
        return files
    warning = (
        f"The Iceberg table {root} was read as its file {newest} has it. Only its catalog knows "
        f"whether that is current; to be sure, give {_BY_CATALOG}."
    )
    return [replace(file, warning=warning) for file in files]


def check_not_data(root: Place, files: Sequence[Place]) -> None:
    """Refuse a table's folder that has no log, since `write.metadata.path` puts that elsewhere."""
    inside = (root / DATA / "").path
    for file in files:
        if file.path.startswith(inside) and _DATA_FILE.fullmatch(file.name):
            raise InputError(
                f"{root} holds the data files of an Iceberg table, which include deleted rows, and "
                f"not its log. Give {_BY_CATALOG}; or to read every file, give {root / DATA}."
            )


def _check_one_history(root: Place, numbers: Mapping[str, int], newest: str, log: Any) -> None:
    """Every other metadata file must be an earlier state of the same table."""
    current = earliest = log.table.metadata
    unexplained = set(numbers) - {newest}
    # Each file lists those before it, so few need to be read.
    while unexplained := unexplained - {
        entry.metadata_file.rpartition("/")[2] for entry in earliest.metadata_log
    }:
        unexplained.remove(name := max(unexplained, key=lambda each: (numbers[each], each)))
        earliest = log.metadata_in(root / LOG / name)
        if earliest.table_uuid != current.table_uuid:
            raise _in_doubt(root, f"{newest} and {name} are of two tables")
        is_later = earliest.last_updated_ms > current.last_updated_ms
        if is_later or numbers[name] == numbers[newest] or name[0] == "v" != newest[0]:
            raise _in_doubt(root, f"it has both {newest} and {name}")


def _check_no_later_commit(
    root: Place, listing: Listing, newest: Mapping[str, Any], log: Any
) -> None:
    """Look for the traces of a commit whose metadata went to another folder."""
    metadata = log.table.metadata
    usual = f"{metadata.location.rstrip('/')}/{LOG}"
    if (elsewhere := metadata.properties.get("write.metadata.path", usual).rstrip("/")) != usual:
        raise _in_doubt(root, f"its metadata is now written to {redacted(elsewhere)}")
    logged, later = " ".join(listing[root / LOG]), set()
    for name, info in _files_beside_log(root, listing):
        if _time_of(info) < _time_of(newest):
            continue
        if re.fullmatch(METADATA, name):
            raise _in_doubt(root, f"{name} is in another of its folders")
        # A write that failed at its commit has left manifests of its name.
        if (data := _DATA_FILE.fullmatch(name)) and data[1] not in logged:
            later.add(name)
    for path in log.data_paths() if later else ():
        later.discard(path.rpartition("/")[2])
        if not later:
            break
    if later:
        raise _in_doubt(root, f"its data file {min(later)} is newer than its metadata")


def _files_beside_log(root: Place, listing: Listing) -> Iterator[tuple[str, Mapping[str, Any]]]:
    level = [root]
    while level:
        folders, level = level, []
        for folder, entries in zip(folders, listing.of(folders), strict=True):
            for name, info in entries.items():
                if info["type"] != "directory":
                    yield name, info
                elif not (is_marker(name) or info.get("islink") or (folder, name) == (root, LOG)):
                    level.append(folder / name)


def _time_of(info: Mapping[str, Any]) -> float:
    time = next((info[key] for key in ("mtime", "LastModified", "last_modified") if key in info), 0)
    return time.timestamp() if isinstance(time, datetime) else time


def _in_doubt(root: Place, reason: str) -> InputError:
    return InputError(
        f"The folder of the Iceberg table {root} does not tell its current state: {reason}. Give "
        f"{_BY_CATALOG}, or give the metadata file that its catalog names."
    )
