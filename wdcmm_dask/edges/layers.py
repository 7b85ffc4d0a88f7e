"""`--layer input`: each of the inputs is a layer, named after its path."""

import glob
import re
from collections.abc import Sequence
from dataclasses import replace

from wdcmm_dask.edges.pieces import Input
from wdcmm_dask.errors import InputError

_SUFFIX = re.compile(r"(?<=.)(\.[a-z]+)(\.(gz|zst|bz2|lz4))?$", re.IGNORECASE)


def layer_names_of(paths: Sequence[str]) -> list[str]:
    """Return the last part of each path that has no wildcard, without its suffix."""
    names: dict[str, str] = {}
    for path in paths:
        parts = re.split(r"[/\\]", path.partition("?")[0] if path.startswith("http") else path)
        last = next((part for part in parts[::-1] if part and not glob.has_magic(part)), path)
        name = last.rpartition(".")[2] if path.startswith("iceberg://") else _SUFFIX.sub("", last)
        if name in names:
            raise InputError(
                f"{names[name]} and {path} would both be the layer {name!r}. If they are one "
                "layer, give them as one folder or glob; if not, rename one."
            )
        names[name] = path
    return list(names)


def in_layer(found: Input, name: str) -> Input:
    columns = replace(found.columns, layer_name=name)
    pieces = [replace(piece, columns=columns) for piece in found.pieces]
    return replace(found, columns=columns, pieces=pieces)
