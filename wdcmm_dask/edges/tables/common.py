"""What the table formats share."""

from collections.abc import Sequence
from typing import Any

from wdcmm_dask.edges.listing import Listing
from wdcmm_dask.errors import InputError
from wdcmm_dask.storage.place import Place


def described(files: Sequence[Place], table: Place, listing: Listing) -> list[dict[str, Any]]:
    """What the store tells of each file that a table's log lists."""
    folders = (file.parent or table for file in files)
    infos = []
    for file, entries in zip(files, listing.of(folders), strict=True):
        # A file may be newer than the listing.
        if (info := entries.get(file.name) or file.info()) is None:
            raise InputError(
                f"The log of the table {table} lists {file}, which is not there. Repair the table."
            )
        infos.append(info)
    return infos


def lacking(extra: str, kind: str, table: Place) -> InputError:
    return InputError(
        f"{table} is {kind} table, whose files include deleted rows. To read it, install "
        f"wdcmm-dask's `{extra}` extra where the workers run."
    )


def unsupported(feature: str, table: Place) -> InputError:
    return InputError(
        f"The table {table} uses {feature}, which cannot be read here. Rewrite it without that, "
        "or pass its current rows as a Dask DataFrame."
    )
