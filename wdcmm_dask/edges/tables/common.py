"""Resolve the addresses in a table's log, and make the errors that all table formats share."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from fsspec.core import strip_protocol

from wdcmm_dask.edges.file import File
from wdcmm_dask.edges.listing import Listing
from wdcmm_dask.errors import InputError
from wdcmm_dask.storage.place import Place
from wdcmm_dask.storage.urls import redacted


def to_fsspec_address(address: str) -> str:
    """Return a Hadoop address in the form that fsspec takes: `file:/x` is `/x`, and s3a is s3."""
    address = re.sub(r"^file:(//(localhost)?)?(/(?=[A-Za-z]:/)|(?=/))", "", address)
    return re.sub(r"^(\w\w+):/(?!/)", r"\1:///", re.sub(r"^s3[an]:", "s3:", address))


def locate(address: str, near: Place) -> Place:
    """Return the place of an absolute address, with the settings of `near` if on its store."""
    store, path = near.store, to_fsspec_address(address)
    scheme, is_url, _ = path.partition("://")
    if is_url and scheme == store.protocol and store.origin is None:
        return Place(store, strip_protocol(path))
    if address.startswith("/") and not store.is_bucket:
        return Place(store, path)
    return Place.at(path)


def one_line(error: Exception) -> str:
    return " ".join(redacted(error).split())[:200]


def with_details(files: Sequence[File], log: Place, listing: Listing) -> list[File]:
    """Return the files that a log lists, each with the store's details of it."""
    # A catalog's credentials may allow reading, and no listing.
    with suppress(PermissionError):
        list(listing.list_all({file.place.parent or log for file in files}))

    def details(place: Place) -> dict[str, Any]:
        info = listing.get(place.parent or log, {}).get(place.name)
        # A file may be newer than the listing, which also lacks the size of a link or a web page.
        if not info or info.get("islink") or info["size"] is None:
            info = place.info()
        if info is None:
            raise InputError(f"{log} lists {place}, which is missing. Restore that file.")
        return info

    return [replace(file, listed=details(file.place)) for file in files]


def missing_extra_error(extra: str, kind: str, table: object) -> InputError:
    return InputError(
        f"{table} is {kind} table, whose files include deleted rows. To read it, install "
        f"wdcmm-dask's `{extra}` extra where the workers run."
    )


def unsupported_error(feature: str, table: object) -> InputError:
    return InputError(
        f"The table {table} uses {feature}, which cannot be read here. Rewrite it without that, "
        "or pass its current rows as a Dask DataFrame."
    )
