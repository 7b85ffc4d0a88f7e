"""Recognise a graph file or a labelled matrix, and read it whole as one piece."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from wdcmm_dask.edges.column_selector import ColumnSelector
from wdcmm_dask.edges.documents import graph_files, matrix, pajek, sif
from wdcmm_dask.edges.file import File
from wdcmm_dask.edges.graphs import Graph
from wdcmm_dask.edges.pieces import Input, Piece, Rows
from wdcmm_dask.edges.text.source import Source
from wdcmm_dask.spec.options import ReadOptions

_SAMPLE_LINES = 1000


class Format(NamedTuple):
    name: str
    #: The reader, which takes the text, the options, and the file's name for messages.
    read: Callable[[str, ReadOptions, str], Graph]
    #: The reader refuses a file that is larger than this.
    max_bytes: float = math.inf


@dataclass(frozen=True, eq=False)
class DocumentPiece(Piece):
    """A file that one task reads whole."""

    source: Source
    form: Format
    options: ReadOptions

    def read(self, *_: Any) -> Rows:
        graph = self.form.read(self.source.text(), self.options, self.origin)
        nodes = () if self.options.directed else graph.nodes
        return Rows(self.columns.with_constants(graph.edges), untyped=True, nodes=nodes)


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
    text, origin = source.text(form.max_bytes), str(file.place)
    graph = form.read(text, select.options, origin)
    if not len(graph.edges) or not (columns := select(graph.edges.schema, file.constants, origin)):
        return None
    piece = DocumentPiece(origin, columns, len(graph.edges), source, form, select.options)
    # Parsing takes far more memory than the table of edges, so the file's size is counted.
    text_bytes = len(text) / len(graph.edges)
    found = Input(origin, form.name, columns, [piece], graph.warnings, text_bytes=text_bytes)
    return replace(found, is_text=True, is_graph=True)
