"""Detect a file's format and compression from its first bytes, since names often lack a suffix."""

import re

import pyarrow as pa

from wdcmm_dask.edges.column_selector import ColumnSelector
from wdcmm_dask.edges.file import File
from wdcmm_dask.edges.filters import Filter
from wdcmm_dask.edges.parquet import parquet_input
from wdcmm_dask.edges.pieces import SMALL_BYTES, Input, reading
from wdcmm_dask.edges.text.inspection import HEAD_BYTES, TextInspector
from wdcmm_dask.errors import InputError
from wdcmm_dask.spec.options import ReadOptions
from wdcmm_dask.storage.place import Place

_PARQUET = re.compile(rb"PAR[1E](?![ -~\t])")
_COMPRESSIONS = {
    rb"\x1f\x8b": "gzip",
    rb"\x28\xb5\x2f\xfd": "zstd",
    rb"BZh\d(1AY&SY|\x17rE8P)": "bz2",
    rb"\x04\x22\x4d\x18": "lz4",
}
#: For the first bytes of a format that is not read: what the file is, and the remedy.
_UNSUPPORTED = {
    rb"PK\x03\x04": "a zip archive or a spreadsheet. Unpack it, or save the sheet as CSV",
    rb"\xd0\xcf\x11\xe0": "a spreadsheet. Save the sheet as CSV",
    rb"\xfd7zXZ|7z\xbc\xaf|(?s:.{257})ustar[\x00 ]": "an archive. Unpack it first",
    rb"PAR1\x15|\x1f\x8b": "compressed twice. Unpack it first",
    rb"ARROW1|Obj\x01|ORC[\x00-\x1f]|SQLite format|\x93NUMPY": (
        "in another binary format. Export it as Parquet or CSV"
    ),
}


class Inspector:
    """Detects the format of each file, and splits the file into pieces."""

    def __init__(self, options: ReadOptions, filters: list[Filter]) -> None:
        self._select = ColumnSelector(options, filters)
        self._text = TextInspector(options, self._select)

    def __call__(self, file: File) -> Input | None:
        """Return what a pinned file holds; None if no row of it can pass the filters."""
        place = file.place
        if _is_named_parquet(file):
            return parquet_input(file, self._select)
        is_small = file.size <= SMALL_BYTES
        start = _read_all(file) if is_small else _first_bytes(place, 16)
        if _PARQUET.match(start):
            return parquet_input(file, self._select)
        compression = _match(_COMPRESSIONS, start)
        is_whole = is_small and not compression
        head = start if is_whole else _first_bytes(place, HEAD_BYTES, compression)
        if problem := _match(_UNSUPPORTED, head):
            raise InputError(f"{place} is {problem}.")
        return self._text(file, compression, head)


def _match(signatures: dict[bytes, str], start: bytes) -> str | None:
    return next((name for mark, name in signatures.items() if re.match(mark, start)), None)


def is_parquet(file: File) -> bool:
    return _is_named_parquet(file) or bool(_PARQUET.match(_first_bytes(file.place, 16)))


def _is_named_parquet(file: File) -> bool:
    # A file with such a name must be Parquet, so that an emptied part is refused and not skipped.
    return bool(file.table) or file.place.name.lower().endswith((".parquet", ".parq", ".pq"))


def _read_all(file: File) -> bytes:
    return reading(
        file.place, "a file", lambda: file.place.fetch(0, file.size) if file.size else b""
    )


def _first_bytes(file: Place, count: int, compression: str | None = None) -> bytes:
    def read() -> bytes:
        with file.open(ahead=bool(compression)) as raw:
            return pa.input_stream(pa.PythonFile(raw, "r"), compression).read(count)

    return reading(file, compression or "a file", read)
