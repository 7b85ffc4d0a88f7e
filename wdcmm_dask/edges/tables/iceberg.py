"""Find an Iceberg table's current files: by its catalog, a metadata file or its version hint."""

import re
from collections.abc import Sequence

from wdcmm_dask.edges.file import File
from wdcmm_dask.edges.filters import Filter
from wdcmm_dask.edges.listing import Listing
from wdcmm_dask.edges.tables.catalog import CatalogTable
from wdcmm_dask.edges.tables.common import (
    missing_extra_error,
    one_line,
    unsupported_error,
    with_details,
)
from wdcmm_dask.errors import InputError
from wdcmm_dask.storage.place import Place

LOG, DATA = "metadata", "data"
#: The name of a metadata file. A table that has no catalog numbers them v1, v2 and so on.
_METADATA = r"(?:v(\d+)|\d+-[\w-]+)(?:\.gz)?\.metadata\.json(?:\.gz)?"
#: The name that Iceberg's writers give a data file.
_DATA_FILE = re.compile(r"\d{5,}-\d+-[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}[\w-]*\.parquet")
_HINT = "version-hint.text"
_BY_CATALOG = "iceberg://CATALOG/NAMESPACE.TABLE"


def metadata_files(log: Place, listing: Listing) -> list[re.Match[str]]:
    """Return a match for each metadata file in a folder. Its group is the version, if any."""
    return [match for name in listing[log] if (match := re.fullmatch(_METADATA, name))]


def snapshot_files(
    table: Place | CatalogTable, listing: Listing, filters: Sequence[Filter]
) -> list[File]:
    """Return the files of a catalog's table, or of the snapshot in a metadata file."""
    try:
        from wdcmm_dask.edges.tables.iceberg_log import Log
    except ImportError:
        raise missing_extra_error("iceberg", "an Iceberg", table) from None
    try:
        log = Log(table)
        return with_details(log.files(filters), log.file, listing)
    except InputError:
        raise
    except Exception as error:  # pyiceberg's errors have no common class.
        if "equality deletes" in str(error):
            raise unsupported_error("equality deletes", table) from None
        raise InputError(
            f"Cannot read the Iceberg table {table} ({one_line(error)}). Check it, and access."
        ) from None


def current_files(root: Place, listing: Listing, filters: Sequence[Filter]) -> list[File]:
    """Return the files of a table's folder, if its version hint names its newest snapshot."""
    hint = ((root / LOG / _HINT).read() or b"").strip()
    found = metadata_files(root / LOG, listing)
    if not hint.isdigit():
        reason = f"it has no {LOG}/{_HINT} with a number"
    elif by_catalog := [match[0] for match in found if not match[1]]:
        reason = f"a catalog has written {by_catalog[-1]}"
    else:
        latest = [match for match in found if int(match[1]) >= int(hint)]
        if [int(match[1]) for match in latest] == [int(hint)]:
            return snapshot_files(root / LOG / latest[0][0], listing, filters)
        reason = f"its {_HINT} says {int(hint)}, which is not its newest metadata file"
    raise InputError(
        f"The folder of the Iceberg table {root} does not say which snapshot is current: {reason}. "
        f"Give {_BY_CATALOG}, or give the metadata file that its catalog names."
    )


def check_not_data(root: Place, files: Sequence[Place]) -> None:
    """Refuse a table's folder that has no log, since `write.metadata.path` puts that elsewhere."""
    inside = (root / DATA / "").path
    for file in files:
        if file.path.startswith(inside) and _DATA_FILE.fullmatch(file.name):
            raise InputError(
                f"{root} holds the data files of an Iceberg table, which include deleted rows, and "
                f"not its log. Give {_BY_CATALOG}; or to read every file, give {root / DATA}."
            )
