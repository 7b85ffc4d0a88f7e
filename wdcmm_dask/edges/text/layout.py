"""Where a text file's rows begin, and what its columns are called."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import pyarrow as pa

from wdcmm_dask.edges.columns import names_ids
from wdcmm_dask.edges.text.fields import find_separator, is_numeral, split, usual_width
from wdcmm_dask.errors import InputError
from wdcmm_dask.spec.options import ReadOptions

_SAMPLE_LINES = 1000
#: A header is looked for among this many rows; those above it are a title.
_TITLE_ROWS = 20
_PLAIN_COMMENT = re.compile(r"[ \t]*([#%])(\s|\1|$)")
_MARKED = re.compile(r"[ \t]*[#%]")


@dataclass(frozen=True)
class Layout:
    separator: str
    #: The header's names, or "1", "2", …; a column that holds numbers has a numeric type.
    schema: pa.Schema
    has_header: bool
    #: Bytes of UTF-8 before the first row, and the lines of comment or title among them.
    start: int
    skipped_lines: int
    bytes_per_row: float
    #: Signs that the file may mean something else, each with its remedy.
    warnings: tuple[str, ...] = ()

    @cached_property
    def numeric_ids(self) -> bool:
        return self.schema.types[0] == pa.float64()


@dataclass(frozen=True)
class _Line:
    text: str
    start: int
    stop: int


def find_layout(head: str, options: ReadOptions, origin: str) -> Layout | None:
    """The layout of a file that begins with the whole lines `head`; None if it has no rows."""
    found = re.compile(r"[^\r\n]+").finditer(head, head.startswith("\ufeff"))
    every = (_Line(each[0], *each.span()) for each in found if each[0].strip(" \t"))
    comments, lines = [], []
    for line in every:
        if not _PLAIN_COMMENT.match(line.text):
            rest = (each for each in every if not _PLAIN_COMMENT.match(each.text))
            lines = [line, *islice(rest, _SAMPLE_LINES)]
            break
        comments.append(line)
    separator = options.separator
    if lines and (hint := re.fullmatch(r'"?sep=([\t -~])"?[,;\t]*', lines[0].text)):
        separator = separator or hint[1]
        comments.append(lines.pop(0))
    if not lines:
        return None

    unmarked = [line.text for line in lines[:100] if not _MARKED.match(line.text)]
    sample = unmarked or [each.text for each in lines[:100]]
    separator = separator or find_separator(sample, _asked(options), origin)
    split_lines = [(line, row) for line in lines if (row := split(line.text, separator))]
    if not split_lines:
        return None
    lines, rows = (list(each) for each in zip(*split_lines, strict=True))
    names: list[str] | None
    if options.header != "no" and _has_row_names(lines, rows):
        above, names, guessed = 1, ["", *rows[0]], False
    else:
        above, names, guessed = _find_header(rows, options, origin)
    if names is None and comments and options.header != "no":
        # NumPy and many archives write the header as a comment.
        named = split(comments[-1].text.lstrip("#% \t"), separator)
        names = named if names_ids(named) and len(named) == usual_width(rows) else None

    body = [row for row in rows[above:] if row[0][:1] not in ("#", "%")] or rows[above:]
    width = len(names) if names else max(map(len, body))
    if width < 2:
        raise InputError(
            f"{origin} has one column where {separator!r} separates them, as in "
            f"{lines[-1].text!r:.80}. An edge needs two; check --separator."
        )
    # A span begins where a line does, and the first line begins with any byte-order mark.
    start = lines[above - 1].stop if above else len(head[: lines[0].start].removesuffix("\ufeff"))
    return Layout(
        separator,
        _schema(names or [str(at + 1) for at in range(width)], body),
        has_header=names is not None,
        start=len(head[:start].encode()),
        skipped_lines=len(comments) + max(above - 1, 0),
        bytes_per_row=(lines[-1].stop - lines[0].start) / len(lines),
        warnings=tuple(
            _warnings(names, guessed, body, comments[-1].text if comments else "", options)
        ),
    )


def _warnings(
    names: list[str] | None,
    guessed: bool,
    body: list[list[str]],
    comment: str,
    options: ReadOptions,
) -> Iterator[str]:
    if guessed:
        yield f"{names!r:.120} was taken as a header. If it is an edge, use --header no."
    rows = [row for row in body[:100] if len(row) > 1]
    endings = [{row[at].endswith(".0") for row in rows} for at in (0, 1)]
    if (
        {True} in endings
        and {False} in endings
        and all(is_numeral(row[0]) and is_numeral(row[1]) for row in rows)
        and not options.source
    ):
        yield "one column spells its ids as 7.0 and the other as 7: two nodes. Write them alike."
    if names or not rows or options.source or options.header:
        return
    if len(rows[0]) > 2 and rows[0] == [str(at) for at in range(len(rows[0]))]:
        yield f"{','.join(rows[0])} was taken as an edge. If it is a header, use --header yes."
    if (
        len(rows[0]) > 3
        and len(rows) > 5
        and [row[0] for row in rows] == [str(at) for at in range(len(rows))]
    ):
        yield "column 1 counts the rows. If it is no id, use --source 2 --target 3 --weight 4."
    if (
        len(rows[0]) == 3
        and not options.unweighted
        and re.search(r"(time\w*|date|unixts)\s*$", comment, re.I)
    ):
        yield "column 3 was taken as the weight. If it is a time, use --unweighted."


def _schema(names: Sequence[str], body: Sequence[Sequence[str]]) -> pa.Schema:
    numeric = _numeric_columns(body, len(names))
    return pa.schema(
        (name, pa.float64() if at in numeric else pa.string()) for at, name in enumerate(names)
    )


def _numeric_columns(body: Sequence[Sequence[str]], width: int, part: float = 1.0) -> list[int]:
    """The columns in which at least this part of the values are numbers."""
    columns = ([row[at] for row in body[:100] if at < len(row) and row[at]] for at in range(width))
    return [
        at
        for at, values in enumerate(columns)
        if values and sum(map(is_numeral, values)) >= part * len(values)
    ]


def _has_row_names(lines: Sequence[_Line], rows: Sequence[Sequence[str]]) -> bool:
    """R writes no name above its rows' names, which are quoted or else count from 1."""
    header, *body = rows
    if not body or {*map(len, body)} != {len(header) + 1} or any(map(is_numeral, header)):
        return False
    names, counting = [row[0] for row in body], [str(at) for at in range(1, len(body) + 2)]
    if all(line.text.startswith('"') for line in lines):
        return len(set(names)) == len(names) and (len(header) > 2 or all(map(is_numeral, names)))
    # The sources of a path or a ring count from 1 too.
    return names == counting[:-1] and [row[1] for row in body[:-1]] != counting[1:-1]


def _asked(options: ReadOptions) -> set[str]:
    """The names that a header must have."""
    names = (str(name).casefold() for name in (options.source, options.target) if name)
    return {name for name in names if not name.isdecimal()}


def _find_header(
    rows: list[list[str]], options: ReadOptions, origin: str
) -> tuple[int, list[str] | None, bool]:
    """The rows up to and with the header, its names, and whether it is only a guess."""
    if options.header == "no":
        return 0, None, False
    asked = _asked(options)
    top = [[row[0].lstrip("#% "), *row[1:]] for row in rows[:_TITLE_ROWS]]
    known = [
        at
        for at, row in enumerate(top)
        if names_ids(row) or (asked and asked <= {name.casefold() for name in row})
    ]
    width = usual_width(rows)
    full = [at for at, row in enumerate(top) if len(row) >= width]
    at = (known or full or [0])[0]
    first, body = rows[at], [row for row in rows[at + 1 :] if row != rows[at]]
    header = at + 1, top[at], False
    if options.header == "yes":
        return header

    numeric = _numeric_columns(body, len(first), 0.6)
    weighed = [column for column in numeric if column > 1]
    if not known and first[0] == "" and first[1:3] == ["0", "1"]:
        return header  # What pandas writes for a frame whose columns have no names.
    if not known and any(map(is_numeral, first)):
        return 0, None, False
    seen = Counter(field for row in body for field in set(row))
    recurs = any(seen[field] for field in first if field)
    if known and (not recurs or (weighed and not any(map(is_numeral, first)))):
        return header
    if recurs and not known:
        return 0, None, False
    if numeric and not known:
        return header
    # In most edge lists, an edge shares a node with some other edge.
    linked = sum(any(seen[field] > 1 for field in row[:2]) for row in body)
    if not known and len(body) > 1 and linked >= 0.9 * len(body):
        return at + 1, top[at], True
    raise InputError(
        f"Cannot tell whether {', '.join(map(repr, first)):.120} in {origin} is a header or an "
        "edge. Say so with --header yes or --header no."
    )
