"""Name the layers, by the paths of the inputs or by the values of a column."""

import glob
import re
from collections.abc import Sequence

import pyarrow as pa

from wdcmm_dask.edges.ids import decoded
from wdcmm_dask.edges.pieces import Piece
from wdcmm_dask.errors import InputError
from wdcmm_dask.spec.options import as_layer_name

_SUFFIX = re.compile(r"(?<=.)(\.[a-z]+)(\.(gz|zst|bz2|lz4))?$", re.IGNORECASE)


def layer_names_from_paths(paths: Sequence[str]) -> list[str]:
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


def names_among(pieces: Sequence[Piece], names: Sequence[str]) -> set[str]:
    """Return which of the layers `names` occur in the pieces of a `plan_of_column`."""
    found: set[str] = set()
    for piece in pieces:
        values = decoded(piece.read().table[piece.columns.source]).unique().cast(pa.string())
        found.update(map(as_layer_name, values[:1000].to_pylist()))
    # With several targets, a layer's name ends in a colon and the name of its target.
    return {name for name in names if found & {name, name.rpartition(":")[0]}}
