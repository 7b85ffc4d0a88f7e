"""Parse `--filter`, and apply it as early as possible: to folders, row groups and then rows."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.arrow import as_arrow, as_text, is_number, is_string
from wdcmm_dask.edges.ids import decoded
from wdcmm_dask.edges.partitions import ZONE, Constant, parse_scalar
from wdcmm_dask.errors import InputError

_COMPARISONS = {
    "<=": "less_equal",
    ">=": "greater_equal",
    "!=": "not_equal",
    "==": "equal",
    "=": "equal",
    "<": "less",
    ">": "greater",
}
_FILTER = re.compile(
    rf"\s*([^<>=!]+?)\s*({'|'.join(_COMPARISONS)})\s*('[^']*'|\"[^\"]*\"|[^<>=!'\"]+?)\s*"
)
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")
_DATE = re.compile(r"\d+[-/.]\d+[-/.]\d+")
_ISO = re.compile(r"\d{4}-\d\d-\d\d")
#: ISO text is parsed as the first of these types that fits it.
_TIME_TYPES = [pa.timestamp(unit, zone) for unit in ("us", "ns") for zone in (None, "UTC")]


@dataclass(frozen=True)
class Filter:
    column: str
    comparison: str
    value: str

    def __str__(self) -> str:
        return f"{self.column}{self.comparison}{self.value}"

    @staticmethod
    def parse(text: str) -> Filter:
        if not (match := _FILTER.fullmatch(text)):
            raise InputError(
                f"Cannot read --filter {text!r}. Write one column, one of = != < <= > >=, and one "
                "value, as in 'day>=2026-01-01'. Repeat --filter for more."
            )
        column, comparison, value = match.groups()
        return Filter(column, comparison, value[1:-1] if value[0] in "'\"" else value)

    def is_on(self, name: str) -> bool:
        return name.strip().casefold() == self.column.casefold()

    def admits(self, values: pa.Array, origin: str) -> pa.Array:
        """Return a mask of the values that pass, which is null where a value is."""
        values = decoded(values)
        if pa.types.is_null(values.type):
            return values.cast(pa.bool_())
        if self._orders_times(values.type) and (times := as_times(values)) is not None:
            is_zoned = times.type.tz or ZONE.search(self.value)
            values = times.cast(pa.timestamp(times.type.unit, "UTC")) if is_zoned else times
        for kind in _comparison_types(values.type):
            with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
                sides = [values.cast(kind, safe=False), self.typed_value(kind)]
                return pc.call_function(_COMPARISONS[self.comparison], sides)
        example = ", such as 2026-01-02" if pa.types.is_date(values.type) else ""
        raise InputError(
            f"--filter compares column {self.column!r} of {origin}, whose type is {values.type}, "
            f"with {self.value!r}. Give a value of that type{example}."
        )

    def may_admit(self, bounds: pa.Array | None, origin: str) -> bool:
        """Return whether a value between a minimum and a maximum, if they are known, could pass."""
        if bounds is None or self.comparison == "!=":
            return True
        if self._orders_times(bounds.type):
            bounds = _days_around(bounds, bool(ZONE.search(self.value)))
        sides = ("<=", ">=") if _COMPARISONS[self.comparison] == "equal" else (self.comparison,)
        checks = (replace(self, comparison=side).admits(bounds, origin) for side in sides)
        return all(any(check.to_pylist()) for check in checks)

    def _orders_times(self, kind: pa.DataType) -> bool:
        """Return whether the filter orders a column of text against an ISO date or time."""
        return self.is_ordering and is_string(kind) and bool(_ISO.match(self.value))

    @property
    def is_ordering(self) -> bool:
        return self.comparison not in ("=", "==", "!=")

    def admits_constant(self, constant: Constant) -> bool:
        value, text = constant.value, constant.text
        if text is not None and getattr(value.type, "tz", None) and not ZONE.search(self.value):
            # The filter's time is local, and the folder's offset is the only sign of the zone.
            value = parse_scalar(ZONE.sub(r"\1", text), pa.timestamp(value.type.unit))
        try:
            return bool(self.admits(pa.repeat(value, 1), "the partitions")[0].as_py())
        except InputError:
            # An inferred type may be wrong, so the value is compared again as text, unless both
            # sides are dates.
            if pa.types.is_temporal(value.type) and _DATE.match(self.value):
                raise
            if text is None and value.is_valid:
                raise
        return text is not None and self.admits_constant(Constant(as_text(text)))

    def typed_value(self, kind: pa.DataType) -> pa.Scalar:
        """Return the filter's value in a type. A time without a zone is in that of the type."""
        if (zone := getattr(kind, "tz", None)) and not ZONE.search(self.value):
            local = parse_scalar(self.value, pa.timestamp(kind.unit))
            return pc.assume_timezone(local, zone, ambiguous="earliest", nonexistent="latest")
        return parse_scalar(self.value, kind)


def cast_to_first(values: Any, kinds: Sequence[pa.DataType]) -> Any:
    """Return the values in the first of the types that holds them all, or None."""
    for kind in kinds:
        with suppress(pa.ArrowInvalid):
            return values.cast(kind)
    return None


def as_times(texts: Any) -> Any:
    """Return ISO texts as timestamps, in UTC if they have zones; None if any is no such text."""
    return cast_to_first(pc.if_else(pc.equal(pc.binary_length(texts), 0), None, texts), _TIME_TYPES)


def _days_around(bounds: pa.Array, is_zoned: bool) -> pa.Array:
    """Return times that enclose all ISO texts between a least and a greatest text.

    Texts sort as their times do only down to the day, and a zone can shift a time by a day.
    """
    if (days := as_times(pc.utf8_slice_codeunits(bounds, 0, 10))) is None:
        return bounds
    shift = any(ZONE.search(text) and not text.endswith("Z") for text in bounds.to_pylist())
    day, (low, high) = 86_400 * 10**6, days.cast(pa.int64()).to_pylist()
    ends = np.array([low - shift * day, high + (1 + shift) * day - 1])
    return as_arrow(ends).cast(pa.timestamp("us", "UTC" if is_zoned else None))


def _comparison_types(kind: pa.DataType) -> Iterator[pa.DataType]:
    """Yield a column's type, and then wider ones for a value too fine or too large for it."""
    yield kind
    if is_number(kind):
        yield pa.float64()
    elif pa.types.is_date(kind) or pa.types.is_timestamp(kind):
        yield from (pa.timestamp(unit, getattr(kind, "tz", None)) for unit in ("us", "ns"))


def admit_partition(filters: Sequence[Filter], constants: Mapping[str, Constant]) -> bool:
    """Return whether a partition's values pass the filters that name its columns."""
    return all(
        each.admits_constant(constant)
        for each in filters
        for name, constant in constants.items()
        if each.is_on(name)
    )


def apply(filters: Sequence[Filter], table: pa.Table, untyped: bool, origin: str) -> pa.Table:
    """Return the rows that pass all filters. `untyped` text may stand for numbers or times."""
    masks = []
    for each in filters:
        values = table[each.column]
        values = _parse_like_value(values, each, origin) if untyped else values
        masks.append(each.admits(values, origin))
    return table.filter(reduce(pc.and_, masks)) if masks else table


def _parse_like_value(text: pa.ChunkedArray, condition: Filter, origin: str) -> pa.ChunkedArray:
    """Return text as numbers, times or booleans, if the filter's value is one."""
    if _NUMBER.fullmatch(condition.value):
        kinds = [pa.int64(), pa.float64()]
    elif _DATE.match(condition.value):
        kinds = _TIME_TYPES
    elif condition.value.lower() in ("true", "false"):
        kinds = [pa.bool_()]
    else:
        return text
    if (parsed := cast_to_first(text, kinds)) is not None:
        return parsed
    if not condition.is_ordering or kinds == [pa.bool_()]:
        return text
    raise InputError(
        f"--filter orders column {condition.column!r} of {origin} against {condition.value}, but "
        "not all of its values are plain numbers, or dates such as 2026-01-31. Write them so."
    )
