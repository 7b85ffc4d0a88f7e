"""What separates the fields of a line, judged by a sample of lines."""

import csv
import re
from collections import Counter
from collections.abc import Sequence

from wdcmm_dask.edges.columns import names_ids
from wdcmm_dask.errors import InputError

_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?")


def is_numeral(field: str) -> bool:
    return bool(_NUMBER.fullmatch(field))


def split(line: str, separator: str) -> list[str]:
    """A line's fields, trimmed, less the empty ones at its end."""
    if separator == " ":
        line = re.sub(r" #( .*)?$", "", re.sub(r"[ \t]+", " ", line).strip(" "))
    try:
        fields = _quoted_fields(line, separator) if '"' in line else line.split(separator)
    except csv.Error:
        return [line]
    fields = [field.strip(" \t") for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _quoted_fields(line: str, separator: str) -> list[str]:
    # Strict, since quotes that do not sit at the ends of fields tell against this separator.
    line = re.sub(rf'" +(?={re.escape(separator)}|$)', '"', line)
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True, strict=True))


def usual_width(rows: Sequence[Sequence[str]]) -> int:
    """The commonest number of fields; of several, the largest."""
    counts = Counter(len(row) for row in rows if row)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def find_separator(lines: Sequence[str], asked: set[str], origin: str) -> str:
    """`asked` are names that the header is known to have."""
    tables = {each: [split(line, each) for line in lines] for each in "\t;|, "}
    for separator, rows in tables.items():
        if any(map(names_ids, rows[:20])):
            return separator
    for separator, rows in tables.items():
        if asked and any(len(row) > 1 and asked <= {*map(str.casefold, row)} for row in rows[:20]):
            return separator

    fitting = [
        separator
        for separator, rows in tables.items()
        if 2 * sum(len(row) > 1 for row in rows) >= sum(map(bool, rows)) > 0
    ]
    if "," in fitting and any(_commas_are_decimal(tables[each]) for each in fitting if each != ","):
        fitting.remove(",")
    if "\t" in fitting:
        # "1 2<tab>3" is three numbers, not a node called "1 2".
        numbers = all(is_numeral(field) for row in tables[" "][1:] for field in row)
        spaces = any(" " in field for row in tables["\t"][1:] for field in row)
        return " " if numbers and spaces else "\t"
    # Names hold spaces more often than any other of these.
    fitting = [each for each in fitting if each != " "] or fitting
    steady = [each for each in fitting if len({len(row) for row in tables[each] if row}) == 1]
    if len(fitting := steady or fitting) == 1:
        return fitting[0]
    doubt = (
        f"it could be {' or '.join(map(repr, fitting))}" if fitting else "there seems to be none"
    )
    raise InputError(
        f"Cannot tell what separates the columns of {origin}: {doubt}, as in {lines[-1]!r:.80}. "
        "Name it with --separator."
    )


def _commas_are_decimal(rows: Sequence[Sequence[str]]) -> bool:
    """Whether commas occur only in numbers that come after the two ids."""
    full = usual_width(rows)
    holding = [
        at > 1 and is_numeral(field)
        for row in rows
        for at, field in enumerate(row)
        if "," in field and len(row) == full
    ]
    return bool(holding) and all(holding)
