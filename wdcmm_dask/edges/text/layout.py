"""Infer a text file's separator, the names of its columns, and where its rows begin."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, takewhile
from typing import NamedTuple

import pyarrow as pa

from wdcmm_dask.edges.headerless import check_headerless
from wdcmm_dask.edges.names import has_id_names
from wdcmm_dask.edges.pieces import MAX_LINE_BYTES, Stated
from wdcmm_dask.edges.text.fields import (
    TITLE_ROWS,
    Sample,
    find_separator,
    is_numeral,
    is_word,
    numeric_columns,
    split,
    usual_width,
)
from wdcmm_dask.edges.text.header import find_header, is_numbering
from wdcmm_dask.edges.text.source import long_line_error
from wdcmm_dask.errors import InputError
from wdcmm_dask.spec.options import NodeTableOptions, ReadOptions

#: The layout is inferred from this many of a file's first bytes and lines.
HEAD_BYTES, _SAMPLE_LINES = 2 * MAX_LINE_BYTES, 1000
#: A line is a run of quoted fields, plain text and stray quotes. A quoted field begins and ends at
#: a separator, and may hold line breaks.
_LINE = re.compile(r'(?:(?<![^,;|\s\ufeff])"(?:[^"]|""){0,9999}+"(?![^,;|\s])|[^\r\n"]++|")++')
_PLAIN_COMMENT = re.compile(r"[ \t]*([#%])(\s|\1|$)")
_MARKED = re.compile(r"[ \t]*[#%]")


@dataclass(frozen=True)
class Layout:
    separator: str
    #: The header's names, or "1", "2", …; a column that holds numbers has a numeric type.
    schema: pa.Schema
    has_header: bool
    #: The bytes of UTF-8 before the first row, and the lines of comment or title among them.
    start: int
    skipped_lines: int
    bytes_per_row: float
    #: Whether the columns are only numbered.
    is_unnamed: bool = False
    #: Whether each row begins with a number, so that a line that begins with # is a comment.
    begins_with_numbers: bool = True
    #: Whether all text is in quotes, as R writes it. A bare NA is then a missing value.
    quotes_text: bool = False
    stated: Stated | None = None


class _Line(NamedTuple):
    text: str
    start: int
    stop: int


def find_layout(head: str, is_whole: bool, options: ReadOptions, origin: str) -> Layout | None:
    """Return the layout of a file that begins with `head`, or None if it has no rows."""
    if not is_whole and not (head := head[: max(head.rfind("\n"), head.rfind("\r")) + 1]):
        raise long_line_error(origin)
    if (layout := _infer_layout(head, options, origin)) is None and not is_whole:
        raise InputError(
            f"{origin} has no row in its first {HEAD_BYTES:,} bytes. Remove the comments and "
            "blank lines at its top."
        )
    return layout


def _infer_layout(head: str, options: ReadOptions, origin: str) -> Layout | None:
    comments, lines = _sample_lines(head)
    separator = options.separator
    # Excel's first line `sep=;` names the separator.
    if lines and (hint := re.fullmatch(r'"?sep=([\t -~])"?[,;\t]*', lines[0].text)):
        separator = separator or hint[1]
        comments.append(lines.pop(0))
    if not lines:
        return None

    asked = {str(name).casefold() for name in (options.source, *options.targets) if name}
    asked = {name for name in asked if not name.isdecimal()}
    texts = [line.text for line in lines[:100]]
    unmarked = [text for text in texts if not _MARKED.match(text)] or texts
    # A table of nodes may be one column of ids, with nothing to separate.
    is_list = isinstance(options, NodeTableOptions) and (
        any(text.strip('" \t,;').casefold() in asked for text in unmarked[:TITLE_ROWS])
        or not re.search(r"[\t;|, ]", "".join(unmarked))
    )
    if is_list:
        separator = separator or next((mark for mark in ",;" if unmarked[-1][-1] == mark), "\t")
    separator = separator or find_separator(unmarked, asked, origin)
    if not (lines := [line for line in lines if split(line.text, separator)]):
        return None
    rows = [split(line.text, separator) for line in lines]
    comment = split(comments[-1].text.lstrip("#% \t"), separator) if comments else []
    above, names = _find_names(lines, rows, comment, asked, options, origin)

    body = [at for at in range(above, len(rows)) if not _MARKED.match(lines[at].text)]
    body = body or list(range(above, len(rows)))
    sample = [rows[at] for at in body]
    columns = names or [str(at + 1) for at in range(max(map(len, sample)))]
    if len(columns) < 2 and not is_list:
        raise InputError(
            f"{origin} has one column where {separator!r} separates them, as in "
            f"{lines[-1].text!r:.80}. An edge needs two; check --separator."
        )
    numeric, targets = numeric_columns(sample, 0.5), {row[1] for row in sample if len(row) > 1}
    # A leading comment may be an edge of a node named like "# 1 fan". If so the rows start there,
    # and reading them refuses the line as ambiguous.
    first = lines[0]
    for line in reversed(comments) if names is None and 0 not in numeric else ():
        if len(row := split(line.text, separator)) == len(columns) and row[1] in targets:
            first, above = line, 0
    schema = pa.schema(
        (name, pa.float64() if at in numeric else pa.string()) for at, name in enumerate(columns)
    )
    if is_unnamed := names is None or is_numbering(names):
        padded = [split(lines[at].text, separator, keep_empty=True) for at in body]
        check_headerless(schema, padded, options, origin, comment)
    # A span begins where a line does, and the first line begins with any byte-order mark.
    start = lines[above - 1].stop if above else len(head[: first.start].removesuffix("\ufeff"))
    bare = (split(re.sub('"[^"]*"', "", lines[at].text), separator) for at in body)
    return Layout(
        separator,
        schema,
        has_header=names is not None,
        start=len(head[:start].encode()),
        skipped_lines=len(comments) + max(above - (names is not None), 0),
        bytes_per_row=len(head[lines[0].start : lines[-1].stop].encode()) / len(lines),
        is_unnamed=is_unnamed,
        begins_with_numbers=0 in numeric_columns(sample, 1),
        quotes_text='"' in lines[-1].text and not any(any(map(is_word, row)) for row in bare),
    )


def _sample_lines(head: str) -> tuple[list[_Line], list[_Line]]:
    """Return the comments at the top, and the first lines that are not blank or comments."""
    found = _LINE.finditer(head, 1 if head.startswith("\ufeff") else 0)
    lines = (_Line(each[0], *each.span()) for each in found if each[0].strip(" \t"))
    comments: list[_Line] = []
    for line in lines:
        if not _PLAIN_COMMENT.match(line.text):
            rest = (each for each in lines if not _PLAIN_COMMENT.match(each.text))
            return comments, [line, *islice(rest, _SAMPLE_LINES)]
        comments.append(line)
    return comments, []


def _find_names(
    lines: Sequence[_Line],
    rows: list[list[str]],
    comment: list[str],
    asked: set[str],
    options: ReadOptions,
    origin: str,
) -> tuple[int, list[str] | None]:
    """Return the number of rows above the first edge, and the columns' names if they have any."""
    if options.header == "no":
        return 0, None
    if _has_row_names(lines, rows):
        return 1, ["", *rows[0]]
    width = usual_width(rows)
    # NumPy and many archives write the header as a comment.
    if has_id_names(comment) and len(comment) == width and not any(map(has_id_names, rows[:1])):
        return 0, comment
    if (at := find_header(rows, asked, options.header == "yes", origin)) is not None:
        return at + 1, [rows[at][0].lstrip("#% "), *rows[at][1:]]
    # Without a header, the first rows are a title if they begin with a word and hold no id.
    ids = {field for row in rows if len(row) == width for field in row[:2]}
    titles = takewhile(
        lambda row: is_word(row[0]) and ids.isdisjoint(row) and '"' not in row[0], rows
    )
    return len(list(titles)), None


def _has_row_names(lines: Sequence[_Line], rows: Sample) -> bool:
    """Return whether the rows begin with R's row names, which have no header above them.

    Those names are quoted, or else count from 1.
    """
    header, *body = rows
    if not body or {*map(len, body)} != {len(header) + 1} or any(map(is_numeral, header)):
        return False
    names, counting = [row[0] for row in body], [str(at) for at in range(1, len(body) + 2)]
    if all(line.text.startswith('"') for line in lines):
        return len(set(names)) == len(names) and (len(header) > 2 or all(map(is_numeral, names)))
    # The sources of a path or a ring count from 1 too.
    return names == counting[:-1] and [row[1] for row in body[:-1]] != counting[1:-1]
