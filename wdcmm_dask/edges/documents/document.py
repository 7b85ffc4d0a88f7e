"""Recognising such a file, and reading it as a piece."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pyarrow as pa

from wdcmm_dask.edges.columns import Columns
from wdcmm_dask.edges.documents import matrix, networkx_files, pajek, sif
from wdcmm_dask.edges.documents.lines import Graph
from wdcmm_dask.edges.file import File
from wdcmm_dask.edges.filters import Filter
from wdcmm_dask.edges.pieces import Input, Rows
from wdcmm_dask.edges.selecting import Selector
from wdcmm_dask.edges.text.source import Source, not_encoded
from wdcmm_dask.spec.options import ReadOptions

_SAMPLE_LINES = 1000
#: From the content in UTF-8, the options, and the name for messages.
Reader = Callable[[bytes, ReadOptions, str], Graph]


@dataclass(frozen=True)
class DocumentPiece:
    """One task reads the whole file."""

    source: Source
    reader: Reader
    options: ReadOptions
    columns: Columns
    filters: list[Filter]
    rows: int
    likeness = None

    @property
    def origin(self) -> str:
        return str(self.source.file)

    def read(self, *_: Any) -> Rows:
        graph = _read(self.source, self.reader, self.options)
        pairs = zip(self.columns.names, graph.nodes, strict=False)
        lists = [pa.table({name: ids}) for name, ids in pairs]
        return Rows(self.columns.completed(graph.edges), untyped=True, node_lists=lists)


def recognised(
    head: str, name: str, is_whole: bool, options: ReadOptions
) -> tuple[str, Reader] | None:
    """The format's name and its reader, from the start of a file."""
    head = head.lstrip("\ufeff")
    if form := networkx_files.format_of(head):
        return form, partial(networkx_files.read, form=form)
    if pajek.START.match(head):
        return "Pajek's format", pajek.read
    if options.source or options.target or options.header == "no":
        return None
    *lines, rest = re.split(r"[\r\n]+", head, maxsplit=_SAMPLE_LINES)
    is_whole = is_whole and len(lines) < _SAMPLE_LINES
    lines = [line for line in ([*lines, rest] if is_whole else lines) if line.strip()]
    if layout := matrix.layout_of(lines, is_whole, options):
        return "a matrix with names", partial(matrix.read, layout=layout)
    return ("SIF", sif.read) if sif.is_sif(lines, name, options) else None


def document_input(
    file: File, source: Source, form: str, reader: Reader, select: Selector
) -> Input | None:
    graph, origin = _read(source, reader, select.options), str(file.place)
    if not len(graph.edges) or not (selected := select(graph.edges.schema, file.constants, origin)):
        return None
    # Parsing takes far more memory for a row than a table does.
    piece = DocumentPiece(source, reader, select.options, *selected, len(graph.edges))
    text_bytes = graph.size / len(graph.edges)
    return Input(origin, form, selected[0], [piece], graph.warnings, None, True, [], text_bytes)


def _read(source: Source, reader: Reader, options: ReadOptions) -> Graph:
    content = source.whole()
    try:
        content.decode()
    except UnicodeError as error:
        raise not_encoded(str(source.file), source.encoding, error) from None
    return replace(reader(content, options, str(source.file)), size=len(content))
