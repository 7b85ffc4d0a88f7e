"""From paths, folders, globs and URLs to a list of files."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import IO, Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from wdcmm_dask.errors import InputError


@dataclass(frozen=True)
class File:
    store: Any
    path: str
    size: int

    @property
    def name(self) -> str:
        """The file as messages call it."""
        local = isinstance(self.store, LocalFileSystem)
        return self.path if local else self.store.unstrip_protocol(self.path)

    def open(self) -> IO[bytes]:
        return self.store.open(self.path, "rb")


def absolute(location: str | os.PathLike[str]) -> str:
    """A location that means the same on a worker, whose working folder may be another."""
    text = os.fspath(location)
    return text if "://" in text else os.path.abspath(os.path.expanduser(text))


def without_credentials(location: str) -> str:
    """A URL without its user, password and query, any of which may be secret."""
    if "://" not in location:
        return location
    return re.sub(r"\?[^/]*=.*", "", re.sub(r"://[^/]*@", "://", location))


def open_store(location: str) -> tuple[Any, str]:
    """The fsspec file system of a location, and the path within it."""
    try:
        return fsspec.core.url_to_fs(location)
    except (ImportError, ValueError) as error:
        raise InputError(f"Cannot open {without_credentials(location)}: {error}") from error


def find_files(locations: Sequence[str]) -> list[File]:
    """Every data file at the locations, each once, in a fixed order."""
    files: dict[str, File] = {}
    for location in locations:
        store, path = open_store(location)
        shown = without_credentials(location)
        try:
            found = _expand(store, path)
        except OSError as error:
            raise InputError(f"Cannot list {shown}: {error}. Check access to it.") from error
        if not found:
            raise InputError(
                f"No edge file at {shown}. Check the path; on a cluster, it must be one that "
                "the workers can read."
            )
        files.update((file.name, file) for file in found)
    return [files[name] for name in sorted(files)]


def _expand(store: Any, path: str) -> list[File]:
    if store.exists(path):
        matches = {path: store.info(path)}
    elif glob.has_magic(path):
        root = re.split(r"[*?\[]", path)[0].rpartition("/")[0]
        matches = store.glob(path, detail=True)
        matches = {name: info for name, info in matches.items() if not _is_marker(name, root)}
    else:
        return []
    files = []
    for name, info in matches.items():
        if info["type"] == "directory" or (info.get("islink") and store.isdir(name)):
            files += _walk(store, name)
        else:
            files.append(File(store, name, info["size"]))
    return files


def _walk(store: Any, folder: str) -> list[File]:
    entries = store.find(folder, detail=True)
    files = []
    for name, info in entries.items():
        if "/_delta_log/" in name or re.search(r"/metadata/[^/]*\.metadata\.json$", name):
            raise InputError(
                f"{folder} holds a Delta or Iceberg table, whose files include deleted rows. "
                "Export its current rows to plain Parquet, and read that."
            )
        if _is_marker(name, folder):
            continue
        if info.get("islink") and store.isdir(name):
            files += _walk(store, name)
        else:
            files.append(File(store, name, info["size"]))
    return files


def _is_marker(path: str, root: str) -> bool:
    """Whether a writer's bookkeeping (`_SUCCESS`, `.crc`, `_temporary/`) is what lies there."""
    if path.endswith(("/", "_$folder$")):
        return True
    parts = path[len(root) :].split("/")
    return any(part.startswith(".") or (part.startswith("_") and "=" not in part) for part in parts)
