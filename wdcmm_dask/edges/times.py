"""Find the span of a column of times, and write the filters that select a window of it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.arrow import is_number, is_string
from wdcmm_dask.edges import filters
from wdcmm_dask.edges.ids import decoded
from wdcmm_dask.edges.pieces import Piece
from wdcmm_dask.edges.plan import plan_of_column
from wdcmm_dask.engine.runner import Runner
from wdcmm_dask.errors import InputError
from wdcmm_dask.spec.options import ReadOptions

_EPOCH, _IN_UTC = datetime(1970, 1, 1), pa.timestamp("us", "UTC")
_UNITS = {"s": "seconds", "min": "minutes", "h": "hours", "d": "days", "w": "weeks"}
#: Unix seconds reach this in the year 5138, and milliseconds did in 1973.
_MAX_UNIX_SECONDS = 1e11
#: How a date may be written as a number of so many digits.
_CALENDAR_FORMS = {n: "%Y%m%d%H%M%S"[: n - 2] for n in (4, 6, 10, 12, 14)}


@dataclass(frozen=True)
class Times:
    """The span of a column of times, and the form in which they are stored."""

    column: str
    first: datetime
    last: datetime
    #: For Unix times, their units in a second; 0 for dates such as 20260131; None for any other.
    per_second: int | None
    #: The number of rows that have no time.
    missing: int

    def from_(self, instant: datetime) -> str:
        """Return the filter for the rows at or after an instant."""
        return f"{self.column}>={self._format(instant)}"

    def before(self, instant: datetime) -> str:
        return f"{self.column}<{self._format(instant)}"

    def _format(self, instant: datetime) -> str:
        if self.per_second is None:
            return str(instant).removesuffix(" 00:00:00")
        if not self.per_second:
            return f"{instant + timedelta(days=1, seconds=-1):%Y%m%d}"
        return str((instant - _EPOCH) // timedelta(seconds=1) * self.per_second)


def parse_span(name: str, given: Any) -> timedelta:
    span = given if isinstance(given, timedelta) else None
    if match := re.fullmatch(r"([0-9]{1,5}) ?([a-z]+)", str(given).strip().lower()):
        span = timedelta(**{_UNITS[match[2]]: int(match[1])}) if match[2] in _UNITS else span
    if not span or span.days < 0 or span.microseconds:
        raise InputError(
            f"--{name} is {given!r}. Use a whole number above 0 and one of the units "
            f"{', '.join(_UNITS)}, as in 12h or 7d."
        )
    return span


def times_of(
    edges: Any, column: str, reading: ReadOptions, runner: Runner, is_local: bool
) -> Times | None:
    """Return the span of the rows that pass the filters; None if no such row has a time.

    Times with a zone come in UTC; or if `is_local`, by that zone's clock, which may repeat an hour.
    """
    plan = plan_of_column(edges, "--time", column, reading, runner)
    ends, missing = zip(*runner.collect(_extremes, plan.chunks, is_local=is_local), strict=True)
    if not (values := [value for own in ends for value in own]):
        return None
    forms = {(isinstance(each, datetime), bool(getattr(each, "tzinfo", None))) for each in values}
    if len(forms) > 1:
        raise InputError(
            f"Column {column!r} has times of different forms in different files. Write all alike."
        )
    return Times(column, *_as_instants(min(values), max(values), column), sum(missing))


def _as_instants(least: Any, most: Any, column: str) -> tuple[datetime, datetime, int | None]:
    """Return the `first`, `last` and `per_second` of a column with these extremes."""
    if isinstance(least, datetime):
        return least, most, None
    with suppress(ValueError):
        if 19_000_000 < least <= most < 22_000_000:
            first, last = (datetime.strptime(str(day), "%Y%m%d") for day in (least, most))
            return first, last, 0
    if len(str(least)) == len(str(most)) and _may_be_a_date(least) and _may_be_a_date(most):
        raise InputError(
            f"Column {column!r} runs from {least} to {most}, which may be dates or Unix times. "
            "Store them as timestamps, or as text such as 2026-01-31 14:00."
        )
    return _as_unix_times(least, most, column)


def _may_be_a_date(number: Any) -> bool:
    if not re.fullmatch(r"(19|20)\d+", text := str(number)) or len(text) not in _CALENDAR_FORMS:
        return False
    try:
        datetime.strptime(text, _CALENDAR_FORMS[len(text)])
    except ValueError:
        return False
    return True


def _as_unix_times(least: Any, most: Any, column: str) -> tuple[datetime, datetime, int]:
    units = {
        next((u for u in (1, 10**3, 10**6) if abs(x) < _MAX_UNIX_SECONDS * u), 10**9)
        for x in (least, most)
    }
    with suppress(OverflowError, ValueError):
        if len(units) == 1:
            (unit,) = units
            return _EPOCH + timedelta(0, least // unit), _EPOCH + timedelta(0, most // unit), unit
    raise InputError(
        f"Column {column!r} runs from {least} to {most}, which are no Unix times of one unit. "
        "Write all in seconds or all in milliseconds, or leave the odd rows out with --filter."
    )


def _extremes(pieces: Sequence[Piece], is_local: bool) -> tuple[list[Any], int]:
    """Return the earliest and the latest time of each piece, and how many rows have none."""
    found: list[Any] = []
    missing = 0
    for piece in pieces:
        name, rows = piece.columns.source, piece.read()
        values = filters.apply(piece.columns.filters, rows.table, rows.untyped, piece.origin)[name]
        is_untyped = rows.untyped or name in dict(piece.columns.constants)
        values = _parse_times(decoded(values), is_untyped, name, piece.origin)
        if getattr(values.type, "tz", None):
            values = pc.local_timestamp(values) if is_local else values.cast(_IN_UTC)
        known = values.filter(pc.invert(values.is_null(nan_is_null=True)))
        found += pc.min_max(known).as_py().values() if len(known) else ()
        missing += len(values) - len(known)
    return found, missing


def _parse_times(
    values: pa.ChunkedArray, is_untyped: bool, name: str, origin: str
) -> pa.ChunkedArray:
    """Return numbers or timestamps. `is_untyped` text may stand for numbers."""
    if is_string(values.type):
        numbers = filters.cast_to_first(values, [pa.int64(), pa.float64()]) if is_untyped else None
        if numbers is not None:
            return numbers
        values = times if (times := filters.as_times(values)) is not None else values
    if is_number(values.type) or values.null_count == len(values):
        return values
    if not (pa.types.is_timestamp(values.type) or pa.types.is_date(values.type)):
        example = values.drop_null()[0].as_py()
        raise InputError(
            f"Column {name!r} of {origin} has values such as {example!r:.60}, and not all are "
            "ISO times, as 2026-01-31 14:00 is. Store those, timestamps, dates or numbers."
        )
    return values.cast(pa.timestamp("us", getattr(values.type, "tz", None)), safe=False)
