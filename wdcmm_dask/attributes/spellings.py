"""A text file's attributes as numbers, dates or categories. A whole column is read in one way."""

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
#: A column of which this part is numbers or dates was meant to be one of those.
_NEARLY_ALL = 0.9
#: A number with a currency or a unit. A few such values are classes, as "3 stars" is.
_QUANTITY, _FEW_CLASSES = re.compile(r"[+-]?([$€£¥₹] ?[\d.,' -]+|[\d.,' ]+([$€£¥₹%]| \D{1,8}))"), 10


def _numbers(texts: pa.ChunkedArray, mark: str, groups: str) -> pa.ChunkedArray:
    """A code such as 007 is none."""
    whole = rf"(0|[1-9]\d{{0,14}}|[1-9]\d{{0,2}}([{groups}]\d{{3}}){{1,4}})"
    pattern = rf"^[+-]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d{{1,2}})?$"
    texts = pc.if_else(pc.match_substring_regex(texts, pattern), texts, None)
    texts = pc.replace_substring_regex(texts, f"[{groups}]", "")
    return pc.replace_substring(texts, mark, ".").cast(pa.float64())


def _dates(texts: pa.ChunkedArray, form: str) -> pa.ChunkedArray:
    days = pc.replace_substring_regex(texts, r"[T ]\d\d?:\d\d.*$", "")
    days = pc.replace_substring_regex(days, "[-/., ]+", " ")
    # strptime would make a date of a postcode, since it insists on no space and no whole year.
    shape = "^{}$".format(re.sub("%[dmb]", r"\\w{1,9}", form).replace("%Y", r"\d{4}"))
    days = pc.if_else(pc.match_substring_regex(days, shape), days, None)
    return pc.strptime(days, form, "s", error_is_null=True).cast(pa.date32())


#: Each gives null for what it cannot read. Of those that read a whole column, the first is taken.
_READINGS: dict[str, Callable[[pa.ChunkedArray], pa.ChunkedArray]] = {
    "numbers with a decimal point": partial(_numbers, mark=".", groups=", '"),
    "numbers with a decimal comma": partial(_numbers, mark=",", groups=". '"),
    "dates": partial(_dates, form="%Y %m %d"),
    "dates with the day first": partial(_dates, form="%d %m %Y"),
    "dates with the month first": partial(_dates, form="%m %d %Y"),
    "dates such as 31 Jan 2026": partial(_dates, form="%d %b %Y"),
    "dates such as Jan 31, 2026": partial(_dates, form="%b %d %Y"),
}


class _Look(NamedTuple):
    """At one block's part of a column."""

    values: int
    #: For each reading: how many it reads, and one that it does not.
    read: list[int]
    unread: list[str | None]
    #: One that has a comma, and a few different ones.
    with_comma: str | None
    some: list[str]


def typed(
    runner: Runner, tables: Parts, is_text: bool, decimal: str | None
) -> tuple[Parts, list[str]]:
    """Also the warnings. Only a text file's text may stand for something else."""
    tables = runner.map(_tidied, tables)
    names = runner.gather(runner.call(getattr, tables[0], "column_names"))
    looks = zip(*runner.collect(_looks, tables, is_text=is_text), strict=True)
    chosen, warnings = zip(*map(partial(_choice, decimal=decimal), names, looks), strict=True)
    return runner.map(_parsed, tables, readings=chosen), list(filter(None, warnings))


def _choice(
    name: str, looks: Sequence[_Look], decimal: str | None
) -> tuple[str | None, str | None]:
    """The reading, or None for categories; and any warning."""
    values, column = sum(look.values for look in looks), f"Column {name_of(name)!r} of --nodes"
    totals = map(sum, zip(*(look.read for look in looks), strict=True))
    read = dict(zip(_READINGS, totals, strict=False))
    fitting = [reading for reading, count in read.items() if count == values > 0]
    comma = next(filter(None, (look.with_comma for look in looks)), None)
    if len(fitting) > 1 and comma and decimal:
        return fitting[decimal == ","], None
    if len(fitting) > 1 and (comma or "first" in fitting[0]):
        remedy = "Name the mark with --decimal" if comma else "Write them as 2026-01-31"
        raise InputError(f"{column} may hold {fitting[0]}, or {fitting[1]}. {remedy}.")
    if fitting:
        return fitting[0], None
    categories = sorted({value for look in looks for value in look.some})
    if read and len(categories) > _FEW_CLASSES:
        best = max(read, key=read.__getitem__)
        odd = next(filter(None, (look.unread[list(read).index(best)] for look in looks)))
        is_mixed = read[best] >= _NEARLY_ALL * values and not odd.isdecimal()
        if is_mixed or all(map(_QUANTITY.fullmatch, categories)):
            raise InputError(
                f"{column} holds numbers or dates, but {name_of(odd)!r} is not plainly one. Write "
                "each without a word or a unit, or leave it empty. For categories, use Parquet."
            )
    doubt = _doubt(categories)
    return None, doubt and f"{column} {doubt}"


def _doubt(categories: Sequence[str]) -> str | None:
    firsts: dict[str, str] = {}
    for value in categories:
        if (first := firsts.setdefault(value.casefold().rstrip(". "), value)) != value:
            both = f"{name_of(first)!r} and {name_of(value)!r}"
            return f"has {both}, which count as two values. Spell them alike."
    return None


def _tidied(table: pa.Table) -> pa.Table:
    """Text that differs only in its Unicode form, or in the spaces around it, is one value."""

    def tidy(column: pa.ChunkedArray) -> pa.ChunkedArray:
        if column.type != pa.string():
            return column
        column = pc.utf8_trim_whitespace(pc.utf8_normalize(column, "NFKC"))
        return pc.if_else(pc.equal(column, ""), None, column)

    return pa.Table.from_arrays(list(map(tidy, table.columns)), table.column_names)


def _present(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.if_else(pc.match_substring_regex(column, _MISSING), None, column)


def _looks(table: pa.Table, is_text: bool) -> list[_Look]:
    def first(values: pa.Array, chosen: pa.Array) -> str | None:
        return next(iter(values.filter(chosen)[:1].to_pylist()), None)

    def look(column: pa.ChunkedArray) -> _Look:
        if column.type != pa.string():
            return _Look(0, [], [], None, [])
        values, counts = pc.value_counts(_present(column).drop_null()).flatten()
        misses = [reading(values).is_null() for reading in _READINGS.values() if is_text]
        total = pc.sum(counts, min_count=0).as_py()
        read = [total - pc.sum(counts.filter(each), min_count=0).as_py() for each in misses]
        comma, some = first(values, pc.match_substring(values, ",")), values[:_COMPARED].to_pylist()
        return _Look(total, read, [first(values, each) for each in misses], comma, some)

    return list(map(look, table.columns))


def _parsed(table: pa.Table, readings: Sequence[str | None]) -> pa.Table:
    columns = [
        _READINGS[reading](_present(column)) if reading else column
        for column, reading in zip(table.columns, readings, strict=True)
    ]
    return pa.Table.from_arrays(columns, table.column_names)
