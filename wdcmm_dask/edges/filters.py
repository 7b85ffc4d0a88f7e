"""Row filters, applied as early as they can be: to folders, to row groups, and then to rows."""

from __future__ import annotations

import operator
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import reduce
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.edges.columns import Columns, names_ids
from wdcmm_dask.edges.ids import decoded
from wdcmm_dask.errors import InputError

_COMPARISONS = {
    "<=": (operator.le, "less_equal"),
    ">=": (operator.ge, "greater_equal"),
    "!=": (operator.ne, "not_equal"),
    "==": (operator.eq, "equal"),
    "=": (operator.eq, "equal"),
    "<": (operator.lt, "less"),
    ">": (operator.gt, "greater"),
}
_FILTER = re.compile(
    rf"\s*([^<>=!]+?)\s*({'|'.join(_COMPARISONS)})\s*('[^']*'|\"[^\"]*\"|[^<>=!'\"]+?)\s*"
)
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")
_DATE = re.compile(r"\d+[-/.]\d+[-/.]\d+")
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class Filter:
    column: str
    comparison: str
    value: str

    @staticmethod
    def parse(text: str) -> Filter:
        if not (match := _FILTER.fullmatch(text)):
            raise InputError(
                f"Cannot read --filter {text!r}. Write one column, one of = != < <= > >=, and one "
                "value, as in 'day>=2026-01-01'. Repeat --filter for more."
            )
        column, comparison, value = match.groups()
        return Filter(column, comparison, value[1:-1] if value[0] in "'\"" else value)

    def admits_partition(self, value: str) -> bool:
        """Numbers compare as numbers; all else as text, which suits ISO dates."""
        compare = _COMPARISONS[self.comparison][0]
        if _NUMBER.fullmatch(value) and _NUMBER.fullmatch(self.value):
            return compare(Decimal(value), Decimal(self.value))
        return value != _NULL_PARTITION and compare(value, self.value)

    def may_admit(self, least: Any, greatest: Any, kind: pa.DataType, origin: str) -> bool:
        """Whether rows with values between these bounds could pass."""
        if self.comparison == "!=":
            return True
        bounds = pa.chunked_array([pa.array([least, greatest]).cast(kind)])
        if _COMPARISONS[self.comparison][1] != "equal":
            return any(self.admits(bounds, origin).to_pylist())
        below, above = (Filter(self.column, side, self.value) for side in ("<=", ">="))
        return all(each.may_admit(least, greatest, kind, origin) for each in (below, above))

    def admits(self, values: pa.ChunkedArray, origin: str) -> pa.ChunkedArray:
        values = decoded(values)
        kind = values.type
        if pa.types.is_null(kind):
            return values.cast(pa.bool_())
        if pa.types.is_integer(kind) and "." in self.value:
            kind = pa.float64()
            values = values.cast(kind, safe=False)
        # A time without a zone is in the column's own.
        zone = getattr(kind, "tz", None)
        naive = zone and not re.search(r":\d\d(\.\d+)?(Z|[+-][\d:]+)$", self.value)
        try:
            bound = pa.scalar(self.value).cast(pa.timestamp(kind.unit) if naive else kind)
            bound = pc.assume_timezone(bound, zone) if naive else bound
            return pc.call_function(_COMPARISONS[self.comparison][1], [values, bound])
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            raise InputError(
                f"--filter compares column {self.column!r} of {origin}, whose type is {kind}, "
                f"with {self.value!r}. Give a value of that type."
            ) from error


def partitions(path: str) -> dict[str, str]:
    """The `name=value` folders in a path."""
    pairs = (folder.partition("=") for folder in path.split("/")[:-1])
    return {unquote(name).casefold(): unquote(value) for name, equals, value in pairs if equals}


def admits_path(filters: Sequence[Filter], path: str) -> bool:
    values = partitions(path)
    return all(
        each.admits_partition(values[each.column.casefold()])
        for each in filters
        if each.column.casefold() in values
    )


def on_columns(
    filters: Sequence[Filter], columns: Columns, names: list[str], path: str, origin: str
) -> tuple[Columns, list[Filter]]:
    """The filters that a file's rows must pass, under the file's own column names.

    A column that is filtered on is no longer one that might have been meant as the weight.
    """
    _check_roles_are_in_file(columns, names, path, origin)
    by_folded = {name.casefold(): name for name in names}
    found = []
    for each in filters:
        if each.column.casefold() in partitions(path):
            continue
        name = each.column if each.column in names else by_folded.get(each.column.casefold())
        if name is None:
            known = ", ".join(map(repr, [*names, *partitions(path)]))
            raise InputError(f"--filter names {each.column!r}, but {origin} has only {known}.")
        found.append(Filter(name, each.comparison, each.value))
    filtered = {each.column for each in found}
    return replace(columns, unused=tuple(n for n in columns.unused if n not in filtered)), found


def _check_roles_are_in_file(columns: Columns, names: list[str], path: str, origin: str) -> None:
    folders = [name for name in partitions(path) if name not in map(str.casefold, names)]
    if names_ids([*names, *folders]) > names_ids(names) or (
        "weight" in folders and columns.weight is None
    ):
        raise InputError(
            f"{origin} has an id or the weight in its folder's name ({', '.join(folders)}), not "
            "among its columns. Partition the table by something else."
        )


def apply(filters: Sequence[Filter], table: pa.Table, untyped: bool, origin: str) -> pa.Table:
    masks = [
        each.admits(
            _typed(table[each.column], each, origin) if untyped else table[each.column], origin
        )
        for each in filters
    ]
    return table.filter(reduce(pc.and_, masks)) if masks else table


def _typed(text: pa.ChunkedArray, condition: Filter, origin: str) -> pa.ChunkedArray:
    """Text as numbers or times, where it is compared with one."""
    if _NUMBER.fullmatch(condition.value):
        kinds = pa.int64(), pa.float64()
    elif _DATE.match(condition.value):
        kinds = pa.timestamp("us"), pa.timestamp("us", "UTC")
    else:
        return text
    for kind in kinds:
        with suppress(pa.ArrowInvalid):
            return text.cast(kind)
    if condition.comparison in ("=", "==", "!="):
        return text
    raise InputError(
        f"--filter orders column {condition.column!r} of {origin} against {condition.value}, but "
        "not all of its values are plain numbers, or dates such as 2026-01-31. Write them so."
    )
