"""List folders, and cache each listing for the length of a run."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from wdcmm_dask.storage.place import Place

Entries = dict[str, dict[str, Any]]
_CONCURRENT_LISTINGS = 32


class Listing:
    def __init__(self) -> None:
        self._known: dict[Place, Entries] = {}

    def __getitem__(self, folder: Place) -> Entries:
        if folder not in self._known:
            self._known[folder] = folder.entries()
        return self._known[folder]

    def known(self, file: Place) -> dict[str, Any] | None:
        """Return what the listings so far say about a file, without a new request."""
        return self._known.get(file.parent or file, {}).get(file.name)

    def list_all(self, folders: Iterable[Place]) -> Iterator[Entries]:
        """Return the entries of each folder. Folders of an object store are listed concurrently."""
        folders = list(folders)
        if len(remote := [folder for folder in folders if folder.store.is_bucket]) > 1:
            with ThreadPoolExecutor(_CONCURRENT_LISTINGS) as pool:
                list(pool.map(self.__getitem__, remote))
        return map(self.__getitem__, folders)


def is_marker(name: str) -> bool:
    """Return whether a name is a writer's bookkeeping, such as `_SUCCESS` or `.crc`."""
    hidden = name.startswith(".") or (name.startswith("_") and "=" not in name)
    return hidden or name.endswith("_$folder$")
