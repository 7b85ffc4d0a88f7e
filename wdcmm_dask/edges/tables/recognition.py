"""Tell a table from a plain folder, and refuse paths that lead to only a part of a table."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

from wdcmm_dask.edges.file import File
from wdcmm_dask.edges.filters import Filter
from wdcmm_dask.edges.listing import Listing, is_marker
from wdcmm_dask.edges.tables import delta, iceberg, manifests
from wdcmm_dask.edges.tables.catalog import CatalogTable
from wdcmm_dask.errors import InputError
from wdcmm_dask.storage.place import Place


@dataclass(frozen=True)
class _Format:
    name: str
    #: The folder that holds its log.
    log: str
    #: Returns the current files that may pass the filters. None if the format is not supported.
    files: Callable[[Place, Listing, Sequence[Filter]], list[File]] | None


_FORMATS = (
    _Format("a Delta table", "_delta_log", delta.current_files),
    _Format("a Hudi table", ".hoodie", None),
    _Format("a Spark streaming table", manifests.SPARK_LOG, manifests.streamed_files),
    _Format("an Iceberg table", iceberg.LOG, iceberg.current_files),
)
#: A table's own hidden folders. Any other hidden folder inside a table belongs to the user.
_BOOKKEEPING = ("_change_data", *(each.log for each in _FORMATS))


class Tables:
    def __init__(self, listing: Listing, filters: Sequence[Filter]) -> None:
        self._listing, self._filters = listing, filters
        self._format_in = cache(self._find_format)

    def files_of(self, place: Place | CatalogTable) -> list[File] | None:
        """Return the current files if `place` names a table, and else None."""
        if isinstance(place, CatalogTable) or (
            place.name.endswith(".metadata.json") and place.exists()
        ):
            return iceberg.snapshot_files(place, self._listing, self._filters)
        if place.store.is_web or (place.info() or {}).get("type") != "directory":
            return None
        if found := self._format_in(place, is_listed=True):
            if found.files is None:
                raise _refusal(place, found)
            return found.files(place, self._listing, self._filters)
        return None

    def check_plain(self, folder: Place) -> None:
        """Refuse a table that a glob, or the walk down a folder, has led into."""
        if found := self._format_in(folder, is_listed=True):
            raise _refusal(folder, found)

    def check_outside(self, place: Place, is_folder: bool) -> None:
        """Refuse a table's partition, or one of its files."""
        inner = place.resolved
        while not place.store.is_web and (folder := inner.parent):
            if is_folder and is_marker(inner.name) and inner.name not in _BOOKKEEPING:
                return
            # A folder above the input may be vast, so it is probed and not listed.
            if found := self._format_in(folder, is_listed=False):
                raise _refusal(folder, found)
            inner, is_folder = folder, True

    def _find_format(self, folder: Place, is_listed: bool) -> _Format | None:
        """Return the first of the formats whose log is in a folder."""
        for each in [own for own in _FORMATS if not is_listed or own.log in self._listing[folder]]:
            # A log that this user may not look at counts as absent.
            with suppress(PermissionError):
                if not (log := folder / each.log).is_folder():
                    continue
                # Many folders are called `metadata`, so Iceberg's is known by its files.
                if each.log != iceberg.LOG or iceberg.metadata_files(log, self._listing):
                    return each
        return None


def _refusal(root: Place, found: _Format) -> InputError:
    remedy = (
        "Give the table's own folder, and choose partitions with --filter."
        if found.files
        else "Export its current rows to plain Parquet, or pass them as a Dask DataFrame."
    )
    return InputError(f"{root} is {found.name}, whose files include deleted rows. {remedy}")
