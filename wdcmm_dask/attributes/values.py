"""The types of attributes: text, ordered values such as numbers and dates, and lists of tags."""

import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.edges.arrow import in_hex
from wdcmm_dask.edges.columns import is_number
from wdcmm_dask.edges.ids import decoded
from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.errors import InputError

_MISSING = r"(?i)^(na|n/a|#n/a|nan|null|none|-|)$"
#: How text may spell ordered values. A code such as 007 is none, and 1,234 could be either of two.
_SPELLINGS = {
    "point": r"^[+-]?((0|[1-9]\d{0,14})(\.\d*)?|\.\d+)([eE][+-]?\d{1,2})?$",
    "comma": r"^[+-]?((0|[1-9]\d{0,14})(,(\d{1,2}|\d{4,}))?|0,\d+)$",
    "date": r"^\d{4}-(0[1-9]|1[0-2])-(0[1-9]|[12]\d|3[01])([T ].*)?$",
}


def plain(values: pa.ChunkedArray, name: str, origin: str) -> pa.ChunkedArray:
    """As text, a number, a date, or a list of text. What is missing is null."""
    values = decoded(values)
    kind = values.type
    if pa.types.is_integer(kind):
        return values
    if is_number(kind):
        values = values.cast(pa.float64(), safe=False)
        return pc.if_else(pc.is_finite(values), values, None)
    if pa.types.is_date(kind) or pa.types.is_timestamp(kind):
        return values.cast(pa.date32(), safe=False)
    if "binary" in str(kind) and not pa.types.is_nested(kind):
        values = in_hex(values)
    try:
        return values.cast(pa.list_(pa.string()) if pa.types.is_nested(kind) else pa.string())
    except pa.ArrowException:
        raise InputError(
            f"Column {name!r} of {origin} has the type {kind}, which cannot be shown. Name a "
            "column of text, numbers, dates or lists of those."
        ) from None


def as_label(values: pa.ChunkedArray) -> pa.ChunkedArray:
    return (
        pc.binary_join(values, ", ") if pa.types.is_list(values.type) else values.cast(pa.string())
    )


def typed(runner: Runner, tables: Parts, is_text: bool) -> Parts:
    """A text file's column is one of numbers or of dates if all of its values are."""
    if not is_text:
        return tables
    spellings = [
        set.intersection(*each) for each in zip(*runner.collect(_spellings, tables), strict=True)
    ]
    chosen = [next((name for name in _SPELLINGS if name in own), None) for own in spellings]
    return runner.map(_parsed, tables, spellings=chosen)


def is_ordered(kind: pa.DataType) -> bool:
    return is_number(kind) or pa.types.is_date(kind)


def _present(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.if_else(pc.match_substring_regex(column, _MISSING), None, column)


def _spellings(table: pa.Table) -> list[set[str]]:
    def fits(column: pa.ChunkedArray, pattern: str) -> bool:
        return pc.all(pc.match_substring_regex(_present(column), pattern), min_count=0).as_py()

    return [
        {
            name
            for name in _SPELLINGS
            if column.type == pa.string() and fits(column, _SPELLINGS[name])
        }
        for column in table.columns
    ]


def _parsed(table: pa.Table, spellings: list[str | None]) -> pa.Table:
    def parsed(column: pa.ChunkedArray, spelling: str | None) -> pa.ChunkedArray:
        if spelling == "date":
            days = pc.utf8_slice_codeunits(_present(column), 0, 10)
            return pc.strptime(days, "%Y-%m-%d", "s").cast(pa.date32())
        if spelling:
            return pc.replace_substring(_present(column), ",", ".").cast(pa.float64())
        return column

    return pa.Table.from_arrays(list(map(parsed, table.columns, spellings)), table.column_names)
