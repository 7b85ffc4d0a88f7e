"""Read a span of a text file: a kernel drops comments and padding, and Arrow parses the rest."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from wdcmm_dask.arrow import as_arrow, as_text
from wdcmm_dask.edges.column_selector import ColumnSelector
from wdcmm_dask.edges.file import File
from wdcmm_dask.edges.pieces import MAX_LINE_BYTES, Input, Piece, Rows
from wdcmm_dask.edges.text.decimals import with_decimal_points
from wdcmm_dask.edges.text.encoding import encoding_error
from wdcmm_dask.edges.text.layout import Layout
from wdcmm_dask.edges.text.source import SPAN_BYTES, Source, long_line_error
from wdcmm_dask.errors import InputError
from wdcmm_dask.kernels import text as kernels

_PROBLEMS = {
    kernels.EXTRA_FIELD: "has more than {width} fields. Put quotes around a value that holds "
    "{separator!r}, or check --separator and --header",
    kernels.OPEN_QUOTE: "opens a quote that is not closed. Close it; in a file of over "
    f"{SPAN_BYTES >> 20} MiB, on the same line",
    kernels.AFTER_QUOTE: "goes on after a closing quote. Put the whole value in quotes, and "
    "double those inside it; Spark does so with its option escape='\"'",
    kernels.COMMENT_OR_ROW: "may be a comment or an edge. Remove it, or put its first id in quotes",
    kernels.NUL_BYTE: "holds a NUL byte. If the file is damaged, write it again",
}
#: PostgreSQL, MySQL, Hive and Redshift write NULL as \N.
_NULLS = ["", "\\N"]


def text_input(
    file: File, source: Source, layout: Layout, select: ColumnSelector, is_small: bool
) -> Input | None:
    """Split a file into pieces that fit a task; return None if its partition fails a filter."""
    origin, options, stated = str(file.place), select.options, layout.stated
    if not (columns := select(layout.schema, file.constants, origin, layout.is_unnamed)):
        return None
    # A matrix has all of its nodes, unless only edges can give a node a side.
    sizes = stated.shape[: 2 if options.bipartite else 1] if stated and not options.directed else ()
    batch_key = (layout, columns) if is_small and not stated else None
    spans, pieces = source.spans(layout.start), []
    if stated and not spans:
        # A matrix that was cut off after its header must be read, to be refused.
        spans = [(layout.start, layout.start)]
    for at, span in enumerate(spans):
        nodes = [range(1, size + 1)[at :: len(spans)] for size in sizes]
        rows = 1 + int((span[1] - span[0]) / layout.bytes_per_row) + sum(map(len, nodes))
        piece = TextPiece(origin, columns, rows, source, layout, options.decimal, *span, nodes)
        pieces.append(replace(piece, batch_key=batch_key))
    form = "Matrix Market" if stated else f"text split by {layout.separator!r}"
    # Text has no statistics that could show a column to agree with its partition folder.
    unchecked = [each.column for each in columns.filters if file.partition_value(each.column)]
    found = Input(origin, form, columns, pieces, stated=stated, is_text=True)
    return replace(found, unlike_partition=unchecked, text_bytes=layout.bytes_per_row)


@dataclass(frozen=True, eq=False)
class TextPiece(Piece):
    """The lines that begin from the byte `start` up to `stop`."""

    source: Source
    layout: Layout
    decimal: str | None
    start: int
    stop: int
    #: This piece's part of the nodes of a matrix, for each side.
    nodes: list[range]

    def read(self, *alike: TextPiece) -> Rows:
        layout, weight, needed = self.layout, self.columns.weight, self.columns.in_file
        wanted = np.array([name in needed for name in layout.schema.names])
        tidy, comments = zip(*(each._tidy(wanted) for each in (self, *alike)), strict=True)
        names = [name for name in layout.schema.names if name in needed]
        table = self._parse(np.concatenate(tidy) if alike else tidy[0], names)
        skipped = sum(comments)
        if layout.has_header and not layout.is_unnamed:
            headers = _is_header(table, [name for name in self.columns.names if name in names])
            if repeats := pc.sum(headers).as_py():
                table = table.filter(pc.invert(headers.fill_null(False)))
                skipped += repeats
        if weight in names and len(table):
            values = with_decimal_points(table[weight], self.decimal, layout.separator, self.origin)
            table = table.set_column(table.column_names.index(weight), weight, values)
        for name, constant in self.columns.constants:
            table = table.append_column(name, pa.repeat(constant, len(table)).cast(pa.string()))
        skipped += layout.skipped_lines * sum(each.start == layout.start for each in (self, *alike))
        nodes = [as_arrow(np.arange(own.start, own.stop, own.step)) for own in self.nodes]
        # The numbers are spelled as the ids of the edges are, which may turn out to be text.
        return Rows(table, True, skipped, [own.cast(pa.string()) for own in nodes])

    def _tidy(self, wanted: np.ndarray) -> tuple[np.ndarray, int]:
        """Return the `wanted` columns as plain CSV bytes, and the number of comments dropped."""
        lines = self.source.read(self.start, self.stop)
        if lines[-1:] != b"\n":
            lines = memoryview(b"".join([lines, b"\n"]))
        text, separator = np.frombuffer(lines, np.uint8), self.layout.separator
        # This leaves room to pad even rows of one byte. Pages that stay untouched cost nothing.
        out = np.empty(len(text) * (2 + int(wanted.sum())) // 2 + 8, np.uint8)
        size, comments, problem, at = kernels.tidy_lines(
            text, ord(separator), wanted, self.layout.begins_with_numbers, MAX_LINE_BYTES, out
        )
        if problem == kernels.LONG_LINE:
            raise long_line_error(self.origin)
        if problem:
            line = bytes(lines[int(at) :][:100]).splitlines()[0].decode(errors="replace")
            reason = _PROBLEMS[problem].format(width=len(wanted), separator=separator)
            raise InputError(f"In {self.origin}, the line {line!r} {reason}.")
        return out[:size], comments

    def _parse(self, tidy: np.ndarray, names: list[str]) -> pa.Table:
        types = dict.fromkeys(names, pa.string())
        if not len(tidy):
            return pa.schema(types).empty_table()
        try:
            return pyarrow.csv.read_csv(
                pa.py_buffer(tidy),
                pyarrow.csv.ReadOptions(
                    use_threads=False, block_size=len(tidy) + 1, column_names=names
                ),
                pyarrow.csv.ParseOptions(delimiter=self.layout.separator, newlines_in_values=True),
                pyarrow.csv.ConvertOptions(
                    column_types=types,
                    null_values=[*_NULLS, "NA"] if self.layout.quotes_text else _NULLS,
                    strings_can_be_null=True,
                    quoted_strings_can_be_null=False,
                ),
            )
        except pa.ArrowInvalid as error:
            try:
                tidy.tobytes().decode()
            except UnicodeError as cause:
                raise encoding_error(self.origin, "utf-8", cause) from None
            raise InputError(f"Cannot read {self.origin}: {error}. Check --separator.") from None


def _is_header(table: pa.Table, names: list[str]) -> pa.ChunkedArray:
    """Return a mask of the rows that repeat the header, as in files joined end to end."""
    return reduce(pc.and_, (pc.equal(table[name], as_text(name)) for name in names))
