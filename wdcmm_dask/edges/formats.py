"""What kind of file this is, by its first bytes: a name such as `part-0` says nothing."""

import re

import pyarrow as pa

from wdcmm_dask.edges.files import File
from wdcmm_dask.edges.filters import Filter
from wdcmm_dask.edges.parquet import parquet_input
from wdcmm_dask.edges.pieces import Input, reading
from wdcmm_dask.edges.text.inspection import HEAD_BYTES, text_input
from wdcmm_dask.errors import InputError
from wdcmm_dask.options import ReadOptions
from wdcmm_dask.store import Place

_COMPRESSIONS = {
    rb"\x1f\x8b": "gzip",
    rb"\x28\xb5\x2f\xfd": "zstd",
    rb"BZh\d(1AY&SY|\x17rE8P)": "bz2",
    rb"\x04\x22\x4d\x18": "lz4",
}
_UNPACK, _EXPORT = "Unpack it first", "Export it as Parquet or CSV"
_REFUSED = {
    rb"PK\x03\x04": ("a zip archive or a spreadsheet", "Unpack it, or save the sheet as CSV"),
    rb"\xd0\xcf\x11\xe0": ("a spreadsheet", "Save the sheet as CSV"),
    rb"\xfd7zXZ|7z\xbc\xaf|(?s:.{257})ustar[\x00 ]": ("an archive", _UNPACK),
    rb"PAR1\x15|\x1f\x8b": ("compressed twice", _UNPACK),
    rb"ARROW1|Obj\x01|ORC[\x00-\x1f]|SQLite format|\x93NUMPY": (
        "in another binary format",
        _EXPORT,
    ),
}


def inspect_file(file: File, options: ReadOptions, filters: list[Filter]) -> Input | None:
    """What a file holds; None if it has no rows."""
    place = file.place
    if is_parquet(place):
        return parquet_input(place, options, filters)
    magic = _first_bytes(place, 16)
    compression = next(
        (name for mark, name in _COMPRESSIONS.items() if re.match(mark, magic)), None
    )
    head = _first_bytes(place, HEAD_BYTES, compression)
    for mark, (kind, remedy) in _REFUSED.items():
        if re.match(mark, head):
            raise InputError(f"{place} is {kind}. {remedy}.")
    return text_input(place, file.size, compression, head, options, filters)


def is_parquet(file: Place) -> bool:
    # A name that promises Parquet is held to it, so that a part cut to nothing is not skipped.
    if file.name.lower().endswith((".parquet", ".parq", ".pq")):
        return True
    return bool(re.match(rb"PAR[1E](?![ -~\t])", _first_bytes(file, 16)))


def _first_bytes(file: Place, count: int, compression: str | None = None) -> bytes:
    def read() -> bytes:
        with file.store.open(file.path, "rb", cache_type="none") as raw:
            return pa.input_stream(raw, compression).read(count)

    return reading(file, compression or "a file", read)
