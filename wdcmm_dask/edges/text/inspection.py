"""From the first bytes of a text file to its pieces."""

import re

from wdcmm_dask.edges.columns import choose_columns
from wdcmm_dask.edges.filters import Filter, on_columns
from wdcmm_dask.edges.pieces import MAX_LINE_BYTES, Input, NumberedNodes, Piece
from wdcmm_dask.edges.text.encoding import WESTERN, decode_head
from wdcmm_dask.edges.text.layout import Layout, find_layout
from wdcmm_dask.edges.text.market import BANNER, market_layout
from wdcmm_dask.edges.text.piece import TextPiece
from wdcmm_dask.edges.text.source import Source, long_line
from wdcmm_dask.errors import InputError
from wdcmm_dask.options import ReadOptions
from wdcmm_dask.store import Place

HEAD_BYTES = 2 * MAX_LINE_BYTES
#: Text that could be split into columns, and would then give a wrong graph.
_OTHER_FORMATS = {
    r"\s*<(\?xml|graphml|gexf|!doctype|html)": "XML or HTML",
    r'\s*(\[\s*)?(\{\s*"|\[\s*["\d])': "JSON",
    r'\s*(creator\s+"|graph\s*\[|(strict\s+)?(di)?graph\s+(\S+\s*)?\{)': "GML or DOT",
    r"\s*\*(vertices|network)\s": "Pajek's format",
    r"(c\b.*\r?\n)*p (edge|col|sp) \d": "in the DIMACS format",
    r"version https://git-lfs": "a Git LFS pointer, not the file itself",
}


def text_input(
    file: Place,
    size: int,
    compression: str | None,
    head: bytes,
    options: ReadOptions,
    filters: list[Filter],
) -> Input | None:
    """What a file that begins with `head`, once decompressed, holds; None if it has no rows."""
    origin = str(file)
    encoding, text = decode_head(head, options.encoding, origin)
    if partial := len(head) == HEAD_BYTES:
        text = text[: max(text.rfind("\n"), text.rfind("\r")) + 1]
        if not text:
            raise long_line(origin)
    _check_is_edge_list(text.lstrip("\ufeff"), origin)
    stated = None
    layout: Layout | None
    if BANNER.match(text):
        layout, stated = market_layout(text, origin)
    elif (layout := find_layout(text, options, origin)) is None:
        if partial:
            raise InputError(
                f"{origin} has no row in its first {HEAD_BYTES:,} bytes. Remove the comments and "
                "blank lines at its top."
            )
        return None

    unnamed = not layout.has_header and stated is None
    columns = choose_columns(layout.schema, options, origin, unnamed)
    columns, filters = on_columns(filters, columns, layout.schema.names, file.path, origin)
    source = Source(file, compression, encoding, size)
    pieces: list[Piece] = [
        TextPiece(source, layout, columns, filters, options.decimal, *span)
        for span in source.spans(layout.start)
    ]
    pieces += NumberedNodes.pieces(origin, columns, 1, 1 + (stated.nodes if stated else 0))
    form = "Matrix Market" if stated else f"text split by {layout.separator!r}"
    warnings = [f"In {origin}, {doubt}" for doubt in layout.doubts]
    if encoding == WESTERN and options.encoding is None:
        warnings.append(
            f"{origin} is not UTF-8, and was read as Windows-1252. If names look wrong, give its "
            "--encoding."
        )
    return Input(origin, form, columns, pieces, warnings, stated, is_text=True)


def _check_is_edge_list(text: str, origin: str) -> None:
    for pattern, name in _OTHER_FORMATS.items():
        if re.match(pattern, text[:1000], re.IGNORECASE):
            raise InputError(
                f"{origin} is {name}. Give an edge list as Parquet or text; in Python, detect() "
                "also takes a NetworkX graph."
            )
    if re.match(r"% *bip\b", text):
        raise InputError(
            f"{origin} is a KONECT bipartite graph, in which one number names two nodes. Give the "
            "two sides different ids, and remove its first line."
        )
