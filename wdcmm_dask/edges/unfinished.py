"""Refuse a plain folder or a file in which a writer has left a mark of unfinished work."""

import re
from contextlib import suppress

from wdcmm_dask.edges.listing import Listing
from wdcmm_dask.errors import InputError
from wdcmm_dask.storage.place import Place

#: Where Spark, Hive, Hadoop and Beam keep a job's output until they commit it. A `_SUCCESS` beside
#: one of these is that of an earlier job.
_STAGING = re.compile(
    r"_temporary|__magic|_(task_)?tmp\.|\.(spark-staging|hive-staging|distcp\.tmp|temp-beam)"
)
#: The suffix of a file that Hadoop, gsutil, WinSCP or Chrome is still copying.
_COPYING = re.compile(r"\.(_COPYING_|filepart|crdownload)$|_\.gstmp$")
#: The name of a partition or a part file. The job that writes it leaves its mark in a parent.
_PART_OR_PARTITION = re.compile(r".*=|part-|\d{6}_\d")


def final_name(name: str) -> str:
    """Return the name that a file will have once it is copied."""
    return _COPYING.sub("", name)


def check_copied(file: Place) -> None:
    if _COPYING.search(file.name):
        raise _unfinished_error(file, "is still being copied")


def check_committed(folder: Place, listing: Listing) -> None:
    """Refuse a folder that holds the staging files of a job that has not committed."""
    names = listing[folder]
    for name in names:
        # Databricks writes `_started_ID`, then the parts, then `_committed_ID`.
        is_open = name.startswith("_started_") and name.replace("started", "committed") not in names
        if is_open or _STAGING.match(name):
            raise _unfinished_error(
                folder / name, "shows that a job has not finished writing there"
            )


def check_parents(place: Place, listing: Listing) -> None:
    """Check the parents of a part or a partition. Those of other paths may be vast or unrelated."""
    place = place.resolved
    while not place.store.is_web and _PART_OR_PARTITION.match(place.name) and place.parent:
        place = place.parent
        with suppress(PermissionError):
            check_committed(place, listing)


def _unfinished_error(mark: Place, fault: str) -> InputError:
    return InputError(
        f"{mark} {fault}, so rows may be missing. Run again once its writer has finished. If the "
        f"writer has died, write the data again, and remove {mark.name}."
    )
