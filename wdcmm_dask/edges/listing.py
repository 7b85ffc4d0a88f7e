"""Listing folders, each once in a run."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from wdcmm_dask.storage.place import Place

Entries = dict[str, dict[str, Any]]
#: Listings of an object store that are under way at once.
_AT_ONCE = 32


class Listing:
    def __init__(self) -> None:
        self._known: dict[Place, Entries] = {}

    def __getitem__(self, folder: Place) -> Entries:
        if folder not in self._known:
            self._known[folder] = folder.entries()
        return self._known[folder]

    def known(self, file: Place) -> dict[str, Any] | None:
        """What a listing so far has told of a file."""
        return self._known.get(file.parent or file, {}).get(file.name)

    def of(self, folders: Iterable[Place]) -> Iterator[Entries]:
        """The entries of each folder in turn."""
        folders = list(folders)
        if len(remote := [folder for folder in folders if folder.store.is_bucket]) > 1:
            with ThreadPoolExecutor(_AT_ONCE) as pool:
                list(pool.map(self.__getitem__, remote))
        return map(self.__getitem__, folders)


def is_marker(name: str) -> bool:
    """Whether this is a writer's bookkeeping, such as `_SUCCESS`, `.crc` or `_temporary`."""
    hidden = name.startswith(".") or (name.startswith("_") and "=" not in name)
    return hidden or name.endswith("_$folder$")
