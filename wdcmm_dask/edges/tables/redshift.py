"""Apply the manifest of Redshift's UNLOAD, which lists the parts that the export wrote."""

import json
from collections.abc import Sequence

from wdcmm_dask.edges.file import File
from wdcmm_dask.edges.filters import Filter, admit_partition
from wdcmm_dask.edges.listing import Listing
from wdcmm_dask.edges.partitions import FolderTypes, folder_values
from wdcmm_dask.edges.tables.spark_streaming import path_within
from wdcmm_dask.errors import InputError


def apply_manifests(
    files: list[File], listing: Listing, types: FolderTypes, filters: Sequence[Filter]
) -> list[File]:
    """Replace the files beside a manifest by those that it lists; the rest are older exports."""
    listed, folders = [], set()
    for manifest in files:
        entries = _entries(manifest) if manifest.place.name.endswith("manifest") else None
        if entries is None or not (folder := manifest.place.parent):
            continue
        folders.add(folder / "")
        places = [folder / path_within(folder, url) for url, _ in entries]
        for place in places:
            types.learn(folder_values(place.path))
        for place, (_, size) in zip(places, entries, strict=True):
            if not admit_partition(filters, constants := types.typed(folder_values(place.path))):
                continue
            info = listing.known(place) or place.info()
            if info is None or size not in (None, info["size"]):
                fault = "is missing" if info is None else f"has not its {size:,} bytes"
                raise InputError(f"{manifest.place} lists {place}, which {fault}. Copy it again.")
            listed.append(File(place, info, constants=constants))
    inside = tuple(map(str, folders))
    return [file for file in files if not inside or not str(file.place).startswith(inside)] + listed


def _entries(file: File) -> list[tuple[str, int | None]] | None:
    """Return each part's address and any size, or None if the file is not a manifest."""
    try:
        entries = json.loads(file.place.read() or b"")["entries"]
        return [(str(each["url"]), each.get("meta", {}).get("content_length")) for each in entries]
    except (ValueError, KeyError, TypeError, AttributeError):
        return None
