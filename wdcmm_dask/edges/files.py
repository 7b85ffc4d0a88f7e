"""From paths, folders, globs and URLs to a list of files."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from wdcmm_dask.edges.filters import Filter, admits_path
from wdcmm_dask.errors import InputError
from wdcmm_dask.store import Place

#: What stores tell of a file that changes with its content.
_VERSION_KEYS = ("ETag", "etag", "generation", "mtime", "created", "LastModified", "last_modified")


@dataclass(frozen=True)
class File:
    place: Place
    #: Changes whenever the content does; None if the store cannot tell.
    version: str | None


def find_files(locations: Sequence[str], filters: Sequence[Filter]) -> list[File]:
    """Every data file at the locations, each once, in a fixed order."""
    files: dict[str, File] = {}
    for location in locations:
        place = Place.at(location)
        try:
            found = place.attempt("list", lambda: _expand(place, filters))  # noqa: B023
        except FileNotFoundError:
            found = {}
        except PermissionError as error:
            raise InputError(f"{error} Check the workers' access to it.") from None
        if not found:
            raise InputError(
                f"No edge file at {place}{' passes --filter' if filters else ''}. Check the path; "
                "on a cluster, it must be one that the workers can read."
            )
        for path, info in found.items():
            files[place.store.unstrip_protocol(path)] = File(
                Place(place.store, path), _version(info)
            )
    return [files[name] for name in sorted(files)]


def _expand(place: Place, filters: Sequence[Filter]) -> dict[str, Any]:
    store, path = place.store, place.path
    if glob.has_magic(path) and not store.exists(path):
        root = re.split(r"[*?\[]", path)[0].rpartition("/")[0]
        matches = store.glob(path, detail=True)
        _check_not_a_table(matches, root)
        matches = {name: info for name, info in matches.items() if not is_marker(name, root)}
    else:
        matches = {path: store.info(path)}
    return _files_among(store, matches, filters)


def _files_among(store: Any, entries: dict[str, Any], filters: Sequence[Filter]) -> dict[str, Any]:
    files: dict[str, Any] = {}
    for name, info in entries.items():
        if info.get("islink"):
            info = store.info(os.path.realpath(name))
        if info["type"] != "directory":
            files |= {name: info} if admits_path(filters, name) else {}
        elif admits_path(filters, f"{name}/"):
            # With filters, go level by level, so that partitions left out are never listed.
            listed = (
                store.ls(name, detail=True) if filters else store.find(name, detail=True).values()
            )
            inside = {
                each["name"].rstrip("/") if filters else each["name"]: each for each in listed
            }
            _check_not_a_table(inside, name)
            kept = {
                path: each
                for path, each in inside.items()
                if path != name and not is_marker(path, name)
            }
            files |= _files_among(store, kept, filters)
    return files


def _check_not_a_table(entries: dict[str, Any], folder: str) -> None:
    if any(
        re.search(r"/_delta_log(/|$)|/metadata/[^/]*\.metadata\.json$", name) for name in entries
    ):
        raise InputError(
            f"{folder} holds a Delta or Iceberg table, whose files include deleted rows. "
            "Export its current rows to plain Parquet, and read that."
        )


def is_marker(path: str, root: str) -> bool:
    """Whether a writer's bookkeeping (`_SUCCESS`, `.crc`, `_temporary/`) is what lies there."""
    if path.endswith(("/", "_$folder$")):
        return True
    parts = path[len(root) :].split("/")
    return any(part.startswith(".") or (part.startswith("_") and "=" not in part) for part in parts)


def _version(info: dict[str, Any]) -> str | None:
    marks = [str(info[key]) for key in _VERSION_KEYS if info.get(key)]
    return f"{info['size']} {marks[0]}" if marks else None
