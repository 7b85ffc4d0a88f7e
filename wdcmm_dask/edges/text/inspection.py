"""Inspect the first bytes of a text file, and split the file into pieces."""

import re
import uuid
from dataclasses import replace

from wdcmm_dask.edges.column_selector import ColumnSelector
from wdcmm_dask.edges.documents.document import document_input, recognise
from wdcmm_dask.edges.file import File
from wdcmm_dask.edges.pieces import MAX_LINE_BYTES, SMALL_BYTES, Input, NumberedNodes, Piece, Stated
from wdcmm_dask.edges.text.encoding import decode_head
from wdcmm_dask.edges.text.layout import Layout, find_layout
from wdcmm_dask.edges.text.matrix_market import BANNER, market_layout
from wdcmm_dask.edges.text.piece import TextPiece
from wdcmm_dask.edges.text.source import Source, long_line_error
from wdcmm_dask.errors import InputError
from wdcmm_dask.spec.options import ReadOptions

HEAD_BYTES = 2 * MAX_LINE_BYTES
_ATTRIBUTES = re.compile(r"(#.*\n)*.+[ \t,]\{('.+': .*)?\}\r?$", re.MULTILINE)
#: Other text formats, which would give a wrong graph if they were split into columns.
_OTHER_FORMATS = {
    r"\s*<(\?xml|!doctype|html)": "XML or HTML",
    r'\s*(\[\s*)?(\{\s*"|\[\s*["\d])': "JSON",
    r"\s*(strict\s+)?(di)?graph\s+(\S+\s*)?\{": "DOT",
    r"(c\b.*\r?\n)*p (edge|col|sp) \d": "in the DIMACS format",
    r"version https://git-lfs": "a Git LFS pointer, not the file itself",
}


class TextInspector:
    def __init__(self, options: ReadOptions, select: ColumnSelector) -> None:
        self._options, self._select = options, select
        self._run = uuid.uuid4().hex
        #: The layouts of small files, by their `_layout_key`.
        self._layouts: dict[str, Layout] = {}

    def __call__(self, file: File, compression: str | None, head: bytes) -> Input | None:
        """Return the input of a file whose decompressed start is `head`; None if it is empty."""
        origin, options = str(file.place), self._options
        encoding, text = decode_head(head, options.encoding, origin)
        is_small, name = len(head) <= SMALL_BYTES, file.place.name
        source = Source(file.place, compression, encoding, file.size, self._run)
        if is_small and (known := self._layouts.get(_layout_key(text))):
            layout, stated = known, None
        elif document := recognise(text, name, len(head) < HEAD_BYTES, options):
            return document_input(file, source, document, self._select)
        else:
            _check_is_edge_list(text.lstrip("\ufeff"), options, origin)
            found, stated = _infer_layout(text, len(head) == HEAD_BYTES, options, origin)
            if found is None:
                return None
            layout = found
            # The first line decides the layout only if it is a row of edges or a header of names.
            is_reusable = not layout.skipped_lines and layout.has_header != layout.is_unnamed
            if is_small and is_reusable and not stated:
                self._layouts[_layout_key(text)] = layout

        if not (selected := self._select(layout.schema, file.constants, origin, layout.is_unnamed)):
            return None
        columns, filters = selected
        together = is_small and not stated
        pieces: list[Piece] = [
            TextPiece(source, layout, columns, filters, options.decimal, *span, together)
            for span in source.spans(layout.start)
        ]
        pieces += NumberedNodes.pieces(origin, columns, 1, stated.shape if stated else (), options)
        form = "Matrix Market" if stated else f"text split by {layout.separator!r}"
        # Text has no statistics that could show a column to agree with its partition folder.
        unchecked = list(self._select.also_partitioned(filters, file.constants))
        result = Input(origin, form, columns, pieces, stated=stated, is_text=True)
        return replace(result, unlike_partition=unchecked, text_bytes=layout.bytes_per_row)


def _layout_key(text: str) -> str:
    """Return the first line as a cache key. Rows of numbers that differ in digits share one."""
    line = text.partition("\n")[0].partition("\r")[0]
    return line if re.search("[a-df-zA-DF-Z]", line) else re.sub(r"\d+", "0", line)


def _infer_layout(
    text: str, is_partial: bool, options: ReadOptions, origin: str
) -> tuple[Layout | None, Stated | None]:
    if is_partial:
        text = text[: max(text.rfind("\n"), text.rfind("\r")) + 1]
        if not text:
            raise long_line_error(origin)
    if BANNER.match(text):
        return market_layout(text, options, origin)
    if _ATTRIBUTES.match(text) and not (options.unweighted or options.weight):
        raise InputError(
            f"{origin} is NetworkX's edge list, with a dictionary on each line. Write it with "
            "networkx.write_weighted_edgelist or with data=False, or pass the graph to detect()."
        )
    if (layout := find_layout(text, options, origin)) is None and is_partial:
        raise InputError(
            f"{origin} has no row in its first {HEAD_BYTES:,} bytes. Remove the comments and "
            "blank lines at its top."
        )
    return layout, None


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
