"""Detect a file's format and compression from its first bytes, since names often lack a suffix."""

import re

import pyarrow as pa

from wdcmm_dask.edges.column_selector import ColumnSelector
from wdcmm_dask.edges.documents.document import document_input, recognise
from wdcmm_dask.edges.file import File
from wdcmm_dask.edges.filters import Filter
from wdcmm_dask.edges.parquet import parquet_input
from wdcmm_dask.edges.pieces import SMALL_BYTES, Input, reading
from wdcmm_dask.edges.text.encoding import decode_head
from wdcmm_dask.edges.text.layout import HEAD_BYTES, Layout, find_layout
from wdcmm_dask.edges.text.matrix_market import market_layout
from wdcmm_dask.edges.text.piece import text_input
from wdcmm_dask.edges.text.source import Source
from wdcmm_dask.errors import InputError
from wdcmm_dask.spec.options import ReadOptions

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
_ATTRIBUTES = re.compile(r"(#.*\n)*.+[ \t,]\{('.+': .*)?\}\r?$", re.MULTILINE)
#: Other text formats, which would give a wrong graph if they were split into columns.
_OTHER_FORMATS = {
    r"\s*<(\?xml|!doctype|html)": "XML or HTML",
    r'\s*(\[\s*)?(\{\s*"|\[\s*["\d])': "JSON",
    r"\s*(strict\s+)?(di)?graph\s+(\S+\s*)?\{": "DOT",
    r"(c\b.*\r?\n)*p (edge|col|sp) \d": "in the DIMACS format",
    r"version https://git-lfs": "a Git LFS pointer, not the file itself",
}


class Inspector:
    """Detects the format of each file, and splits the file into pieces."""

    def __init__(self, options: ReadOptions, filters: list[Filter], layer: str = "") -> None:
        self._options, self._select = options, ColumnSelector(options, filters, layer)
        #: The layouts of small text files, by their `_layout_key`.
        self._layouts: dict[str, Layout] = {}

    def __call__(self, file: File) -> Input | None:
        """Return what a pinned file holds; None if no row of it can pass the filters."""
        if _is_named_parquet(file):
            return parquet_input(file, self._select)
        is_small = file.size <= SMALL_BYTES
        start = _first_bytes(file, SMALL_BYTES if is_small else 16)
        if _PARQUET.match(start):
            return parquet_input(file, self._select)
        compression = _match(_COMPRESSIONS, start)
        is_whole = is_small and not compression
        head = start if is_whole else _first_bytes(file, HEAD_BYTES, compression)
        if problem := _match(_UNSUPPORTED, head):
            raise InputError(f"{file.place} is {problem}.")
        return self._inspect_text(file, compression, head)

    def _inspect_text(self, file: File, compression: str | None, head: bytes) -> Input | None:
        origin, options = str(file.place), self._options
        encoding, text = decode_head(head, options.encoding, origin)
        is_small, is_whole = len(head) <= SMALL_BYTES, len(head) < HEAD_BYTES
        source = Source(file.place, compression, encoding, file.size)
        if is_small and (layout := self._layouts.get(_layout_key(text))):
            return text_input(file, source, layout, self._select, is_small)
        if document := recognise(text, file.place.name, is_whole, options):
            return document_input(file, source, document, self._select)
        _check_is_edge_list(text.lstrip("\ufeff"), options, origin)
        layout = market_layout(text, options, origin) or find_layout(
            text, is_whole, options, origin
        )
        if layout is None:
            return None
        # The first line decides the layout only if it is a row of edges or a header of names.
        if is_small and not layout.skipped_lines and layout.has_header != layout.is_unnamed:
            self._layouts[_layout_key(text)] = layout
        return text_input(file, source, layout, self._select, is_small)


def _layout_key(text: str) -> str:
    """Return the first line as a cache key. Rows of numbers that differ in digits share one."""
    line = text.partition("\n")[0].partition("\r")[0]
    return line if re.search("[a-df-zA-DF-Z]", line) else re.sub(r"\d+", "0", line)


def _check_is_edge_list(text: str, options: ReadOptions, origin: str) -> None:
    for pattern, name in _OTHER_FORMATS.items():
        if re.match(pattern, text[:1000], re.IGNORECASE):
            raise InputError(
                f"{origin} is {name}. Save the graph as Parquet, CSV, GraphML, GEXF or GML."
            )
    if re.match(r"% *bip\b", text) and not options.bipartite:
        raise InputError(
            f"{origin} is a KONECT bipartite graph, in which one number names two nodes. Add "
            "--bipartite."
        )
    if _ATTRIBUTES.match(text) and not (options.unweighted or options.weight):
        raise InputError(
            f"{origin} is NetworkX's edge list, with a dictionary on each line. Write it with "
            "networkx.write_weighted_edgelist or with data=False, or pass the graph to detect()."
        )


def _match(signatures: dict[bytes, str], start: bytes) -> str | None:
    return next((name for mark, name in signatures.items() if re.match(mark, start)), None)


def is_parquet(file: File) -> bool:
    return _is_named_parquet(file) or bool(_PARQUET.match(_first_bytes(file, 16)))


def _is_named_parquet(file: File) -> bool:
    # A file with such a name must be Parquet, so that an emptied part is refused and not skipped.
    return bool(file.table) or file.place.name.lower().endswith((".parquet", ".parq", ".pq"))


def _first_bytes(file: File, count: int, compression: str | None = None) -> bytes:
    def read() -> bytes:
        if not compression:
            return file.place.fetch(0, min(count, file.size)) if file.size else b""
        with file.place.open(ahead=True) as raw:
            return pa.input_stream(pa.PythonFile(raw, "r"), compression).read(count)

    return reading(file.place, compression or "a file", read)
