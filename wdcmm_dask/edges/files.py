"""From paths, folders, globs and URLs to a list of files."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

from wdcmm_dask.edges import delta
from wdcmm_dask.edges.filters import Filter, admits_path
from wdcmm_dask.errors import InputError
from wdcmm_dask.store import Place

#: What stores tell of a file that changes with its content.
_VERSION_KEYS = ("ETag", "etag", "generation", "mtime", "created", "LastModified", "last_modified")


@dataclass(frozen=True)
class File:
    place: Place
    size: int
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
                Place(place.store, path), info["size"], _version(info)
            )
    return [files[name] for name in sorted(files)]


def _expand(place: Place, filters: Sequence[Filter]) -> dict[str, Any]:
    store, path = place.store, place.path
    if glob.has_magic(path) and not store.exists(path):
        root = re.split(r"[*?\[]", path)[0].rpartition("/")[0]
        matches = store.glob(path, detail=True)
        delta.check_no_table_among(matches)
        delta.check_not_inside_table(Place(store, root))
        matches = {name: info for name, info in matches.items() if not is_marker(name, root)}
    elif delta.is_delta_table(place):
        current = (name for name in delta.current_files(place) if admits_path(filters, name))
        listed = store.find(path, detail=True)
        return {name: listed.get(name) or _lost(place, name) for name in current}
    else:
        matches = {path: store.info(path)}
        is_folder = matches[path]["type"] == "directory"
        delta.check_not_inside_table(place if is_folder else Place(store, path.rpartition("/")[0]))
    return _files_among(store, matches, filters)


def _lost(table: Place, name: str) -> NoReturn:
    raise InputError(f"The log of the Delta table {table} lists {name}, which is not in it.")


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
            delta.check_no_table_among(inside)
            kept = {
                path: each
                for path, each in inside.items()
                if path != name and not is_marker(path, name)
            }
            files |= _files_among(store, kept, filters)
    return files


def is_marker(path: str, root: str) -> bool:
    """Whether a writer's bookkeeping (`_SUCCESS`, `.crc`, `_temporary/`) is what lies there."""
    if path.endswith(("/", "_$folder$")):
        return True
    parts = path[len(root) :].split("/")
    return any(part.startswith(".") or (part.startswith("_") and "=" not in part) for part in parts)


def _version(info: dict[str, Any]) -> str | None:
    marks = [str(info[key]) for key in _VERSION_KEYS if info.get(key)]
    return f"{info['size']} {marks[0]}" if marks else None
