"""Split lines of text into fields, and infer the character that separates them."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise

from wdcmm_dask.edges.ids import NULL_WORDS
from wdcmm_dask.edges.names import has_id_names
from wdcmm_dask.errors import InputError

#: The fields of some lines.
Sample = Sequence[Sequence[str]]
#: A header is looked for among this many rows. Any rows above it are a title.
TITLE_ROWS = 20
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?")


def is_numeral(field: str) -> bool:
    return bool(_NUMBER.fullmatch(field))


def is_word(field: str) -> bool:
    """Return whether a field is neither a number nor a missing value."""
    return bool(field) and field not in NULL_WORDS and not is_numeral(field)


def split(line: str, separator: str, keep_empty: bool = False) -> list[str]:
    """Return a line's trimmed fields, without the empty ones at its end unless `keep_empty`."""
    line = line.removeprefix("\ufeff")
    if separator == " ":
        line = re.sub(r" #( .*)?$", "", re.sub(r"[ \t]+", " ", line).strip(" "))
    fields = _quoted_fields(line, separator) if '"' in line else line.split(separator)
    fields = [field.strip(" \t") for field in fields]
    while fields and not (fields[-1] or keep_empty):
        fields.pop()
    return fields


def _quoted_fields(line: str, separator: str) -> list[str]:
    # Parsing is strict, since quotes inside a field suggest that the separator is wrong.
    line = re.sub(rf'" +(?={re.escape(separator)}|$)', '"', line)
    # A backslash before a quote is allowed here, so that reading the rows can refuse it clearly.
    for text in (line.replace('\\"', '""'), line):
        with suppress(csv.Error):
            return next(csv.reader([text], delimiter=separator, skipinitialspace=True, strict=True))
    return [line]


def usual_width(rows: Sample) -> int:
    """Return the commonest number of fields; of several, the largest."""
    counts = Counter(len(row) for row in rows if row)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def column_values(rows: Sample, at: int) -> list[str]:
    """Return a column's values, without the missing ones."""
    return [row[at] for row in rows if at < len(row) and row[at] and row[at] not in NULL_WORDS]


def numeric_columns(rows: Sample, part: float) -> list[int]:
    """Return the columns in which at least this part of the values are numbers."""
    columns = (column_values(rows[:100], at) for at in range(max(map(len, rows), default=0)))
    return [
        at for at, own in enumerate(columns) if sum(map(is_numeral, own)) >= part * len(own) > 0
    ]


def find_separator(lines: Sequence[str], asked: set[str], origin: str) -> str:
    """Return the one separator that makes a table of the lines. A header has the `asked` names."""
    tables = {each: [split(line, each) for line in lines] for each in "\t;|, "}
    for separator, rows in tables.items():
        if any(is_header(row, asked) for row in rows[:TITLE_ROWS]):
            return separator
    fitting = [
        separator
        for separator, rows in tables.items()
        if 2 * sum(len(row) > 1 for row in rows) >= sum(map(bool, rows)) > 0
    ]
    if "\t" in fitting:
        # "1 2<tab>3" is three numbers, not a node called "1 2".
        numbers = all(is_numeral(field) for row in tables[" "][1:] for field in row)
        spaces = any(" " in field for row in tables["\t"][1:] for field in row)
        return " " if numbers and spaces else "\t"
    if "," in fitting and any(_commas_are_decimal(tables[each]) for each in fitting if each != ","):
        fitting.remove(",")
    # Names may hold the other characters. An edge list's id columns share values, its rows are
    # equally long, and its weights are numbers.
    for is_table in (_has_shared_ids, _has_equal_rows, lambda rows: numeric_columns(rows[1:], 0.9)):
        fitting = [each for each in fitting if is_table(tables[each])] or fitting
    if len(fitting) == 1:
        return fitting[0]
    doubt = f"it could be {' or '.join(map(repr, fitting))}" if fitting else "there is none"
    raise InputError(
        f"Cannot tell what separates the columns of {origin}: {doubt}, as in {lines[-1]!r:.80}. "
        "Name it with --separator."
    )


def is_header(row: Sequence[str], asked: set[str]) -> bool:
    """Return whether a row has the usual names of the id columns, or all the `asked` ones."""
    return has_id_names(row) or (
        len(row) > 1 and bool(asked) and asked <= {*map(str.casefold, row)}
    )


def _has_shared_ids(rows: Sample) -> bool:
    columns = [set(column_values(rows, at)) for at in range(min(usual_width(rows), 3))]
    return any(
        10 * len(one & other) > min(len(one), len(other)) for one, other in pairwise(columns)
    )


def _has_equal_rows(rows: Sample) -> bool:
    return len({len(row) for row in rows if row}) == 1


def _commas_are_decimal(rows: Sample) -> bool:
    """Return whether commas occur only inside numbers."""
    full = usual_width(rows)
    holding = [field for row in rows if len(row) == full for field in row if "," in field]
    return bool(holding) and all(is_numeral(field) and field.count(",") == 1 for field in holding)
