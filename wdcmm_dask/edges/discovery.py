"""Expand paths, folders, globs, URLs and tables into a list of data files."""

from __future__ import annotations

import glob
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Any

from wdcmm_dask.edges.file import File
from wdcmm_dask.edges.filters import Filter, admit_partition
from wdcmm_dask.edges.listing import Listing, is_marker
from wdcmm_dask.edges.partitions import FolderTypes, folder_values
from wdcmm_dask.edges.tables.catalog import CatalogTable, look_up, names_table
from wdcmm_dask.edges.tables.iceberg import check_not_data
from wdcmm_dask.edges.tables.manifests import apply_redshift
from wdcmm_dask.edges.tables.recognition import Tables
from wdcmm_dask.edges.unfinished import check_committed, check_copied, check_parents, final_name
from wdcmm_dask.errors import InputError
from wdcmm_dask.storage.place import Place
from wdcmm_dask.storage.urls import absolute

Location = str | CatalogTable


def as_location(given: Any) -> Location:
    """Return a path, URL or catalog's table in a form that means the same on the workers."""
    return look_up(given) if names_table(given) else absolute(given)


def find_files(locations: Sequence[Location], filters: Sequence[Filter]) -> list[File]:
    """Return every data file at the locations, each once, in a fixed order.

    Partitions below a location that fail a filter are left out. The location's own folders are not
    judged here, since its files may have a column of the same name.
    """
    try:
        places = [Place.at(each) if isinstance(each, str) else each for each in locations]
        return _Search(filters).files(places)
    except PermissionError as error:
        raise InputError(f"{error} Check the workers' access to it.") from None


@dataclass(frozen=True)
class _Entry:
    place: Place
    info: dict[str, Any]
    #: The parts of a glob that what lies below must still match.
    pattern: tuple[str, ...] = ()
    #: The real paths of the links that led here, by which a cycle is detected.
    links: tuple[str, ...] = ()

    @property
    def is_folder(self) -> bool:
        return self.info["type"] == "directory"

    @property
    def values(self) -> dict[str, str]:
        path = self.place.path.partition("?")[0] if self.place.store.is_web else self.place.path
        return folder_values(f"{path}/" if self.is_folder else path)


class _Search:
    def __init__(self, filters: Sequence[Filter]) -> None:
        self._filters = filters
        self._listing, self._types = Listing(), FolderTypes()
        self._tables = Tables(self._listing, filters)

    def files(self, places: Sequence[Place | CatalogTable]) -> list[File]:
        found: list[File] = []
        roots = []
        for place in places:
            if logged := self._tables.files_of(place):
                found += logged
            elif logged is None and isinstance(place, Place):
                roots.append((place, self._root(place)))
            else:
                raise self._not_found_error(place)
        # A value that is seen late may change a partition column's type, and so which folders pass.
        # The walk is repeated until it finds no new value.
        while True:
            known = len(self._types)
            walked = [(place, list(self._walk(root))) for place, root in roots]
            if not self._filters or len(self._types) == known:
                break
        for place, entries in walked:
            if not entries:
                raise self._not_found_error(place)
            check_not_data(place, [entry.place for entry in entries])
            found += apply_redshift(list(map(self._file, entries)), self._listing, self._filters)
        by_url = {file.place.store.url(file.place.path): file for file in found}
        return [by_url[url] for url in sorted(by_url)]

    def _not_found_error(self, place: Place | CatalogTable) -> InputError:
        if self._filters:
            fault = (
                f"{place} passes --filter {' and '.join(map(str, self._filters))}. Check that such "
                "a partition is there yet, and"
            )
        else:
            fault = f"{place}. Check"
        return InputError(
            f"No file at {fault} the path; on a cluster, it must be one that the workers can read."
        )

    def _root(self, place: Place) -> _Entry:
        if (info := place.info()) is not None:
            root = _Entry(place, info, links=(place.resolved.path,))
        elif place.store.is_web and "*" not in place.path:
            raise InputError(
                f"{place} is not served. Check the address, and that it has not expired."
            )
        elif glob.has_magic(place.path):
            parts = place.path.split("/")
            first = next(at for at, part in enumerate(parts) if glob.has_magic(part))
            folder = Place(place.store, "/".join(parts[:first]) or ("/" if first else ""))
            root = _Entry(folder, {"type": "directory"}, tuple(filter(None, parts[first:])))
        else:
            raise self._not_found_error(place)
        self._tables.check_outside(root.place, root.is_folder)
        check_parents(root.place, self._listing)
        return root

    def _walk(self, root: _Entry) -> Iterator[_Entry]:
        """Yield the files level by level, so that partitions that fail are not listed."""
        self._types.learn(root.values)
        level, deeper = [root], set()
        failed: list[_Entry] = []
        while level:
            yield from (entry for entry in level if not entry.is_folder)
            below = self._children(level)
            for folder in (entry.place for entry in level if entry.is_folder):
                check_committed(folder, self._listing)
            level = []
            for entry in below:
                own = folder_values(f"{entry.place.name}/") if entry.is_folder else {}
                deeper |= set(map(str.casefold, own))
                passes = not own or admit_partition(self._filters, self._types.typed(own))
                (level if passes else failed).append(entry)
        self._learn_types_below(failed, deeper & {each.column.casefold() for each in self._filters})

    def _learn_types_below(self, folders: list[_Entry], columns: set[str]) -> None:
        """List folders that failed a filter, if their values help to type a deeper column."""
        with suppress(PermissionError):
            while folders := [
                folder
                for folder in folders
                if folder.is_folder and columns - set(map(str.casefold, folder.values))
            ]:
                folders = self._children(folders)

    def _children(self, level: Sequence[_Entry]) -> list[_Entry]:
        folders = [entry for entry in level if entry.is_folder]
        below: list[_Entry] = []
        listings = self._listing.list_all(each.place for each in folders)
        for folder, entries in zip(folders, listings, strict=True):
            self._tables.check_plain(folder.place)
            for name, info in entries.items():
                patterns = [] if is_marker(name) else _match_glob(folder.pattern, name)
                if patterns and (entry := self._child(folder, name, info)):
                    wanted = (rest for rest in patterns if entry.is_folder or not rest)
                    below += (replace(entry, pattern=rest) if rest else entry for rest in wanted)
        for entry in below:
            if entry.is_folder:
                self._types.learn(entry.values)
        return below

    def _child(self, folder: _Entry, name: str, info: dict[str, Any]) -> _Entry | None:
        """Return an entry of a folder, following a link; None if the link makes a cycle."""
        place = folder.place / name
        if not (info.get("islink") or info["type"] == "link"):
            return _Entry(place, info, links=folder.links)
        if (target := place.info()) is None:
            raise InputError(f"The link {place} leads nowhere. Mend it, or remove it.")
        if (real := place.resolved.path) in folder.links:
            return None
        entry = _Entry(place, target, links=(*folder.links, real))
        self._tables.check_outside(place, entry.is_folder)
        check_parents(place, self._listing)
        return entry

    def _file(self, entry: _Entry) -> File:
        check_copied(entry.place)
        # A web server's index gives no sizes.
        info = entry.info if entry.info["size"] is not None else entry.place.info() or entry.info
        if info["size"] is None:
            raise InputError(f"The server does not tell the size of {entry.place}. Download it.")
        return File(entry.place, info, constants=self._types.typed(entry.values))


def _match_glob(pattern: tuple[str, ...], name: str) -> list[tuple[str, ...]]:
    """Return what is left of a glob below an entry, for each way in which its name matches."""
    if pattern in ((), ("**",)):
        return [()]
    if pattern[0] == "**":
        return [pattern, *_match_glob(pattern[1:], name)]
    spellings = {name, final_name(name)}
    return [pattern[1:]] if any(fnmatchcase(each, pattern[0]) for each in spellings) else []
