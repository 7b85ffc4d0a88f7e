"""List folders, and cache each listing for the length of a run."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from wdcmm_dask.storage.place import Place

Entries = dict[str, dict[str, Any]]
_CONCURRENT_LISTINGS = 32


class Listing(dict[Place, Entries]):
    """The entries of folders, each of which is listed when it is first asked for."""

    def __missing__(self, folder: Place) -> Entries:
        return self.setdefault(folder, folder.entries())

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
