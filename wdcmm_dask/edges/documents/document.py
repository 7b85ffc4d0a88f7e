"""Recognise a graph file or a labelled matrix, and read it whole as one piece."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa

from wdcmm_dask.edges.column_selector import ColumnSelector
from wdcmm_dask.edges.columns import Columns
from wdcmm_dask.edges.documents import graph_files, matrix, pajek, sif
from wdcmm_dask.edges.documents.common import Graph
from wdcmm_dask.edges.file import File
from wdcmm_dask.edges.filters import Filter
from wdcmm_dask.edges.pieces import Input, Rows
from wdcmm_dask.edges.text.encoding import encoding_error
from wdcmm_dask.edges.text.source import Source
from wdcmm_dask.spec.options import ReadOptions

_SAMPLE_LINES = 1000


class Format(NamedTuple):
    name: str
    #: The reader, which takes the content in UTF-8, the options, and the file's name for messages.
    read: Callable[[bytes, ReadOptions, str], Graph]
    #: The reader refuses a file that is larger than this.
    max_bytes: float = math.inf


@dataclass(frozen=True)
class DocumentPiece:
    """A file that one task reads whole."""

    source: Source
    form: Format
    options: ReadOptions
    columns: Columns
    filters: list[Filter]
    rows: int
    batch_key = None

    @property
    def origin(self) -> str:
        return str(self.source.file)

    def read(self, *_: Any) -> Rows:
        graph = _read(self.source, self.form, self.options)
        pairs = zip(self.columns.names, graph.nodes, strict=False)
        lists = [pa.table({name: ids}) for name, ids in pairs]
        return Rows(self.columns.with_constants(graph.edges), untyped=True, node_lists=lists)


def recognise(head: str, name: str, is_whole: bool, options: ReadOptions) -> Format | None:
    """Return the format that a file's suffix or start identifies, or None for a plain table."""
    head = head.lstrip("\ufeff")
    for form, start in graph_files.STARTS.items():
        if re.match(start, head, re.IGNORECASE):
            return Format(form, partial(graph_files.read, form=form), graph_files.MAX_BYTES)
    if pajek.START.match(head):
        return Format("Pajek's format", pajek.read)
    if options.source or options.target or options.header == "no":
        return None
    if re.search(r"\.sif(\.\w+)?$", name, re.IGNORECASE):
        return Format("SIF", sif.read)
    *lines, rest = re.split(r"[\r\n]+", head, maxsplit=_SAMPLE_LINES)
    is_whole = is_whole and len(lines) < _SAMPLE_LINES
    lines = [line for line in ([*lines, rest] if is_whole else lines) if line.strip()]
    layout = matrix.find_layout(lines, is_whole, options)
    return layout and Format("a matrix with names", partial(matrix.read, layout=layout))


def document_input(
    file: File, source: Source, form: Format, select: ColumnSelector
) -> Input | None:
    graph, origin = _read(source, form, select.options), str(file.place)
    if not len(graph.edges) or not (selected := select(graph.edges.schema, file.constants, origin)):
        return None
    piece = DocumentPiece(source, form, select.options, *selected, len(graph.edges))
    # Parsing takes far more memory than the table of edges, so the file's size is counted.
    text_bytes = graph.size / len(graph.edges)
    found = Input(origin, form.name, piece.columns, [piece], graph.warnings, text_bytes=text_bytes)
    return replace(found, is_text=True, is_graph=True)


def _read(source: Source, form: Format, options: ReadOptions) -> Graph:
    content = source.whole(form.max_bytes)
    try:
        return replace(form.read(content, options, str(source.file)), size=len(content))
    except UnicodeDecodeError as error:
        raise encoding_error(str(source.file), source.encoding, error) from None
