"""What the table formats share."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from fsspec.core import strip_protocol

from wdcmm_dask.edges.listing import Listing
from wdcmm_dask.errors import InputError
from wdcmm_dask.storage.place import Place
from wdcmm_dask.storage.urls import redacted


def respelled(address: str) -> str:
    """An address of Hadoop's in the form that fsspec takes: `file:/x` is `/x`, and s3a is s3."""
    address = re.sub(r"^file:(//(localhost)?)?(/(?=[A-Za-z]:/)|(?=/))", "", address)
    return re.sub(r"^(\w\w+):/(?!/)", r"\1:///", re.sub(r"^s3[an]:", "s3:", address))


def is_absolute(address: str) -> bool:
    return bool(re.match(r"/|[A-Za-z][\w+.-]*:/", address))


def located(address: str, near: Place) -> Place:
    """A log's absolute address. On the store that the log is `near`, it has the same access."""
    store, path = near.store, respelled(address)
    scheme, is_url, _ = path.partition("://")
    if is_url and scheme == store.protocol and store.origin is None:
        return Place(store, strip_protocol(path))
    if address.startswith("/") and not store.is_bucket:
        return Place(store, path)
    return Place.at(path)


def in_brief(error: Exception) -> str:
    return " ".join(redacted(error).split())[:200]


def described(files: Sequence[Place], table: Place, listing: Listing) -> list[dict[str, Any]]:
    """What the store tells of each file that a table's log lists."""
    # A catalog's credentials may allow reading, and no listing.
    with suppress(PermissionError):
        list(listing.of({file.parent or table for file in files}))
    infos = []
    for file in files:
        # A file may be newer than the listing.
        info = listing.known(file)
        if (info := file.info() if not info or info.get("islink") else info) is None:
            raise InputError(
                f"The log of the table {table} lists {file}, which is not there. Repair the table."
            )
        infos.append(info)
    return infos


def lacking(extra: str, kind: str, table: object) -> InputError:
    return InputError(
        f"{table} is {kind} table, whose files include deleted rows. To read it, install "
        f"wdcmm-dask's `{extra}` extra where the workers run."
    )


def unsupported(feature: str, table: object) -> InputError:
    return InputError(
        f"The table {table} uses {feature}, which cannot be read here. Rewrite it without that, "
        "or pass its current rows as a Dask DataFrame."
    )
