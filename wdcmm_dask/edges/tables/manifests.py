"""Read the lists of finished files that Spark's streaming queries and Redshift's UNLOAD write."""

import json
import re
from collections.abc import Iterable, Sequence
from urllib.parse import unquote

from wdcmm_dask.edges.file import File
from wdcmm_dask.edges.filters import Filter, admit_partition
from wdcmm_dask.edges.listing import Listing
from wdcmm_dask.edges.partitions import FolderTypes, folder_values
from wdcmm_dask.edges.tables.common import with_details
from wdcmm_dask.errors import InputError
from wdcmm_dask.storage.place import Place

SPARK_LOG = "_spark_metadata"


def streamed_files(table: Place, listing: Listing, filters: Sequence[Filter]) -> list[File]:
    """Return the files of a Spark streaming table's finished batches."""
    places = [_place_within(table, url) for url in _committed_urls(table, listing)]
    return with_details(_passing(places, table, filters), table / SPARK_LOG, listing)


def apply_redshift(files: list[File], listing: Listing, filters: Sequence[Filter]) -> list[File]:
    """Replace the files beside a manifest by those that it lists; the rest are older exports."""
    listed, folders = [], []
    for manifest in (file.place for file in files if file.place.name.endswith("manifest")):
        if (entries := _redshift_entries(manifest)) is None or not (folder := manifest.parent):
            continue
        folders.append(str(folder / ""))
        sizes = {_place_within(folder, url): size for url, size in entries}
        for file in with_details(_passing(sizes, folder, filters), manifest, listing):
            if sizes[file.place] not in (None, file.size):
                raise InputError(
                    f"{manifest} lists {file.place}, which has not its {sizes[file.place]:,} "
                    "bytes. Copy it again."
                )
            listed.append(file)
    inside = tuple(folders)
    return [file for file in files if not inside or not str(file.place).startswith(inside)] + listed


def _passing(places: Iterable[Place], table: Place, filters: Sequence[Filter]) -> list[File]:
    """Return the files whose partition folders inside the table pass the filters."""
    values, types = {place: folder_values(place.path) for place in places}, FolderTypes()
    for own in values.values():
        types.learn(own)
    files = []
    for place, own in values.items():
        if admit_partition(filters, types.typed(folder_values(place.path[len(table.path) :]))):
            files.append(File(place, {}, constants=types.typed(own)))
    return files


def _committed_urls(table: Place, listing: Listing) -> list[str]:
    """Return the data files' addresses. A compacted batch replaces all before it."""
    names = (name for name in listing[table / SPARK_LOG] if re.fullmatch(r"\d+(\.compact)?", name))
    batches = {int(name.partition(".")[0]): name for name in sorted(names)}
    first = max((number for number, name in batches.items() if "." in name), default=0)
    actions: dict[str, str] = {}
    for number in range(first, max(batches, default=-1) + 1):
        if number not in batches:
            raise InputError(
                f"The log of the Spark streaming table {table} goes up to batch {max(batches)}, "
                f"but batch {number} is missing. Restore {table / SPARK_LOG / str(number)}."
            )
        file = table / SPARK_LOG / batches[number]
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
    return [url for url, action in actions.items() if action == "add"]


def _redshift_entries(file: Place) -> list[tuple[str, int | None]] | None:
    """Return each part's address and any size, or None if the file is not a manifest."""
    try:
        entries = json.loads(file.read() or b"")["entries"]
        return [(str(each["url"]), each.get("meta", {}).get("content_length")) for each in entries]
    except (ValueError, KeyError, TypeError, AttributeError):
        return None


def _place_within(table: Place, url: str) -> Place:
    """Return a file of a table that its writer may have seen at another address."""
    *folders, name = unquote(url).split("/")
    while folders and "=" in folders[-1] and folders[-1] != table.name:
        name = f"{folders.pop()}/{name}"
    return table / name
