"""Infer whether each attribute column of a text file holds numbers, dates or categories."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.errors import InputError
from wdcmm_dask.report.findings import name_of

_MISSING = r"(?i)^(na|n/a|nan|null|none|-|-?inf(inity)?|#[a-z/0]+[!?]?|)$"
#: Of a block's categories, this many are compared with each other.
_COMPARED = 1000
#: If this part of a column is numbers or dates, the other values are taken for mistakes.
_NEARLY_ALL = 0.9
#: A number with a currency or a unit. A few such values are classes, as "3 stars" is.
_QUANTITY, _FEW_CLASSES = re.compile(r"[+-]?([$€£¥₹] ?[\d.,' -]+|[\d.,' ]+([$€£¥₹%]| \D{1,8}))"), 10


def _parse_numbers(texts: pa.ChunkedArray, mark: str, groups: str) -> pa.ChunkedArray:
    """Return floats, with null for any other text, including codes such as 007."""
    whole = rf"(0|[1-9]\d{{0,14}}|[1-9]\d{{0,2}}([{groups}]\d{{3}}){{1,4}})"
    pattern = rf"^[+-]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d{{1,2}})?$"
    texts = pc.if_else(pc.match_substring_regex(texts, pattern), texts, None)
    texts = pc.replace_substring_regex(texts, f"[{groups}]", "")
    return pc.replace_substring(texts, mark, ".").cast(pa.float64())


def _parse_dates(texts: pa.ChunkedArray, form: str) -> pa.ChunkedArray:
    days = pc.replace_substring_regex(texts, r"[T ]\d\d?:\d\d.*$", "")
    days = pc.replace_substring_regex(days, "[-/., ]+", " ")
    # strptime would make a date of a postcode, since it insists on no space and no whole year.
    shape = "^{}$".format(re.sub("%[dmb]", r"\\w{1,9}", form).replace("%Y", r"\d{4}"))
    days = pc.if_else(pc.match_substring_regex(days, shape), days, None)
    return pc.strptime(days, form, "s", error_is_null=True).cast(pa.date32())


#: A parser gives null for what it cannot read. The first that reads a whole column is taken.
_PARSERS: dict[str, Callable[[pa.ChunkedArray], pa.ChunkedArray]] = {
    "numbers with a decimal point": partial(_parse_numbers, mark=".", groups=", '"),
    "numbers with a decimal comma": partial(_parse_numbers, mark=",", groups=". '"),
    "dates": partial(_parse_dates, form="%Y %m %d"),
    "dates with the day first": partial(_parse_dates, form="%d %m %Y"),
    "dates with the month first": partial(_parse_dates, form="%m %d %Y"),
    "dates such as 31 Jan 2026": partial(_parse_dates, form="%d %b %Y"),
    "dates such as Jan 31, 2026": partial(_parse_dates, form="%b %d %Y"),
}


class _Profile(NamedTuple):
    """Statistics of one block's part of a column."""

    values: int
    #: For each parser: how many values it reads, and one value that it does not.
    read: list[int]
    unread: list[str | None]
    #: A value that has a comma, and a few different values.
    with_comma: str | None
    some: list[str]


def infer_types(
    runner: Runner, tables: Parts, is_text: bool, decimal: str | None
) -> tuple[Parts, list[str]]:
    """Return the typed tables and any warnings. Strings are parsed only if `is_text`."""
    tables = runner.map(_normalise_text, tables)
    names = runner.gather(runner.call(getattr, tables[0], "column_names"))
    profiles = zip(*runner.collect(_profile_columns, tables, is_text=is_text), strict=True)
    choose = partial(_choose_parser, decimal=decimal)
    chosen, warnings = zip(*map(choose, names, profiles), strict=True)
    return runner.map(_parse_columns, tables, parsers=chosen), list(filter(None, warnings))


def _choose_parser(
    name: str, profiles: Sequence[_Profile], decimal: str | None
) -> tuple[str | None, str | None]:
    """Return the name of the column's parser, or None for categories; and any warning."""
    values = sum(profile.values for profile in profiles)
    column = f"Column {name_of(name)!r} of --nodes"
    totals = map(sum, zip(*(profile.read for profile in profiles), strict=True))
    read = dict(zip(_PARSERS, totals, strict=False))
    fitting = [parser for parser, count in read.items() if count == values > 0]
    comma = next(filter(None, (profile.with_comma for profile in profiles)), None)
    if len(fitting) > 1 and comma and decimal:
        return fitting[decimal == ","], None
    if len(fitting) > 1 and (comma or "first" in fitting[0]):
        remedy = "Name the mark with --decimal" if comma else "Write them as 2026-01-31"
        raise InputError(f"{column} may hold {fitting[0]}, or {fitting[1]}. {remedy}.")
    if fitting:
        return fitting[0], None
    categories = sorted({value for profile in profiles for value in profile.some})
    if read and len(categories) > _FEW_CLASSES:
        best = max(read, key=read.__getitem__)
        odd = next(filter(None, (profile.unread[list(read).index(best)] for profile in profiles)))
        is_mixed = read[best] >= _NEARLY_ALL * values and not odd.isdecimal()
        if is_mixed or all(map(_QUANTITY.fullmatch, categories)):
            raise InputError(
                f"{column} holds numbers or dates, but {name_of(odd)!r} is not plainly one. Write "
                "each without a word or a unit, or leave it empty. For categories, use Parquet."
            )
    doubt = _find_near_duplicate(categories)
    return None, doubt and f"{column} {doubt}"


def _find_near_duplicate(categories: Sequence[str]) -> str | None:
    firsts: dict[str, str] = {}
    for value in categories:
        if (first := firsts.setdefault(value.casefold().rstrip(". "), value)) != value:
            both = f"{name_of(first)!r} and {name_of(value)!r}"
            return f"has {both}, which count as two values. Spell them alike."
    return None


def _normalise_text(table: pa.Table) -> pa.Table:
    """Return the table with its text trimmed and in one Unicode form, and null if empty."""

    def tidy(column: pa.ChunkedArray) -> pa.ChunkedArray:
        if column.type != pa.string():
            return column
        column = pc.utf8_trim_whitespace(pc.utf8_normalize(column, "NFKC"))
        return pc.if_else(pc.equal(column, ""), None, column)

    return pa.Table.from_arrays(list(map(tidy, table.columns)), table.column_names)


def _mask_missing(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.if_else(pc.match_substring_regex(column, _MISSING), None, column)


def _profile_columns(table: pa.Table, is_text: bool) -> list[_Profile]:
    def first(values: pa.Array, chosen: pa.Array) -> str | None:
        return next(iter(values.filter(chosen)[:1].to_pylist()), None)

    def profile(column: pa.ChunkedArray) -> _Profile:
        if column.type != pa.string():
            return _Profile(0, [], [], None, [])
        values, counts = pc.value_counts(_mask_missing(column).drop_null()).flatten()
        misses = [parser(values).is_null() for parser in _PARSERS.values() if is_text]
        total = pc.sum(counts, min_count=0).as_py()
        read = [total - pc.sum(counts.filter(each), min_count=0).as_py() for each in misses]
        comma, some = first(values, pc.match_substring(values, ",")), values[:_COMPARED].to_pylist()
        return _Profile(total, read, [first(values, each) for each in misses], comma, some)

    return list(map(profile, table.columns))


def _parse_columns(table: pa.Table, parsers: Sequence[str | None]) -> pa.Table:
    columns = [
        _PARSERS[parser](_mask_missing(column)) if parser else column
        for column, parser in zip(table.columns, parsers, strict=True)
    ]
    return pa.Table.from_arrays(columns, table.column_names)
