"""From the first bytes of a text file to its pieces."""

import re
import uuid

from wdcmm_dask.edges.documents.document import document_input, recognised
from wdcmm_dask.edges.file import File
from wdcmm_dask.edges.pieces import MAX_LINE_BYTES, SMALL_BYTES, Input, NumberedNodes, Piece, Stated
from wdcmm_dask.edges.selecting import Selector
from wdcmm_dask.edges.text.encoding import decode_head
from wdcmm_dask.edges.text.layout import Layout, find_layout
from wdcmm_dask.edges.text.market import BANNER, market_layout
from wdcmm_dask.edges.text.piece import TextPiece
from wdcmm_dask.edges.text.source import Source, long_line
from wdcmm_dask.errors import InputError
from wdcmm_dask.spec.options import ReadOptions

HEAD_BYTES = 2 * MAX_LINE_BYTES
_ATTRIBUTES = re.compile(r"(#.*\n)*.+[ \t,]\{('.+': .*)?\}\r?$", re.MULTILINE)
#: Text that could be split into columns, and would then give a wrong graph.
_OTHER_FORMATS = {
    r"\s*<(\?xml|!doctype|html)": "XML or HTML",
    r'\s*(\[\s*)?(\{\s*"|\[\s*["\d])': "JSON",
    r"\s*(strict\s+)?(di)?graph\s+(\S+\s*)?\{": "DOT",
    r"(c\b.*\r?\n)*p (edge|col|sp) \d": "in the DIMACS format",
    r"version https://git-lfs": "a Git LFS pointer, not the file itself",
}


class TextInspector:
    def __init__(self, options: ReadOptions, select: Selector) -> None:
        self._options, self._select = options, select
        self._run = uuid.uuid4().hex
        #: The layouts of small files, by their `_likeness`.
        self._layouts: dict[str, Layout] = {}

    def __call__(self, file: File, compression: str | None, head: bytes) -> Input | None:
        """What a file that begins with `head`, once decompressed, holds; None if it has no rows."""
        origin, options = str(file.place), self._options
        encoding, text = decode_head(head, options.encoding, origin)
        is_small, name = len(head) <= SMALL_BYTES, file.place.name
        source = Source(file.place, compression, encoding, file.size, self._run)
        if is_small and (known := self._layouts.get(_likeness(text))):
            layout, stated = known, None
        elif document := recognised(text, name, len(head) < HEAD_BYTES, options):
            return document_input(file, source, document, self._select)
        else:
            _check_is_edge_list(text.lstrip("\ufeff"), options, origin)
            found, stated = _examined(text, len(head) == HEAD_BYTES, options, origin)
            if found is None:
                return None
            layout = found
            if is_small and not (
                stated or layout.skipped_lines or layout.has_header == layout.is_unnamed
            ):
                self._layouts[_likeness(text)] = layout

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
        doubled = list(self._select.doubled(filters, file.constants))
        return Input(origin, form, columns, pieces, [], stated, True, doubled, layout.bytes_per_row)


def _likeness(text: str) -> str:
    """Return the first line. A row of numbers is like any other, whatever its digits."""
    line = text.partition("\n")[0].partition("\r")[0]
    return line if re.search("[a-df-zA-DF-Z]", line) else re.sub(r"\d+", "0", line)


def _examined(
    text: str, is_partial: bool, options: ReadOptions, origin: str
) -> tuple[Layout | None, Stated | None]:
    if is_partial:
        text = text[: max(text.rfind("\n"), text.rfind("\r")) + 1]
        if not text:
            raise long_line(origin)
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
