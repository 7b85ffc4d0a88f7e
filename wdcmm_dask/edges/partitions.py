"""Columns that lie outside a file: `name=value` folders, and partition values in a table's log."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from urllib.parse import unquote

import pyarrow as pa

from wdcmm_dask.arrow import as_text

_NULL = "__HIVE_DEFAULT_PARTITION__"
#: What some writers call a null. Among other text these are text.
_LOOSE_NULLS = {"", "nan", "NaN", "NaT", "<NA>", "None", "NULL", "null"}
_DAY = r"\d{4}-\d\d-\d\d"
_TIME = rf"{_DAY}([ T]\d\d(:\d\d(:\d\d(\.\d+)?)?)?)?"
ZONE = re.compile(r"(?<=[ T])(\d\d[\d:.]*)(Z|[+-]\d\d(:?\d\d)?)$")
#: A column has the first type that all of its values are spelled like, and fit.
_SPELLINGS = [
    (r"-?\d+", [pa.int64(), pa.uint64(), pa.decimal128(38, 0)]),
    (r"-?((0|[1-9]\d*)(\.\d+)?([eE][+-]?\d+)?|inf|Infinity)", [pa.float64()]),
    ("(?i)true|false", [pa.bool_()]),
    (_DAY, [pa.date32()]),
    (_TIME, [pa.timestamp("us"), pa.timestamp("ns")]),
    (rf"{_TIME}(Z|[+-][\d:]+)", [pa.timestamp("us", "UTC"), pa.timestamp("ns", "UTC")]),
]


@dataclass(frozen=True, eq=False)
class Constant:
    """The value of a column in every row of a file."""

    value: pa.Scalar
    #: How a folder spells it; None if the type is known, and not inferred.
    text: str | None = None
    #: Whether numbers of its column have leading zeros, which an id must keep.
    is_padded: bool = False

    def __repr__(self) -> str:
        # Python has no value for some dates that a folder can spell.
        return repr((self.value.type, self.text or self.value, self.is_padded))


def folder_values(path: str) -> dict[str, str]:
    """The `name=value` folders in a path, which ends in a file's name or a slash."""
    pairs = (folder.partition("=") for folder in path.split("/")[:-1])
    return {unquote(name): unquote(value) for name, equals, value in pairs if equals}


class FolderTypes:
    """The type of each folder column, from all of its values that have been seen."""

    def __init__(self) -> None:
        self._values: dict[str, set[str]] = {}
        self._kinds: dict[str, tuple[pa.DataType, bool]] = {}

    def __len__(self) -> int:
        return sum(map(len, self._values.values()))

    def __contains__(self, name: str) -> bool:
        return name.casefold() in self._values

    def learn(self, values: Mapping[str, str]) -> None:
        for name, text in values.items():
            if text not in (seen := self._values.setdefault(name.casefold(), set())):
                seen.add(text)
                self._kinds.pop(name.casefold(), None)

    def typed(self, values: Mapping[str, str]) -> dict[str, Constant]:
        return {
            name: _constant(text, *self._kind(name.casefold())) for name, text in values.items()
        }

    def _kind(self, name: str) -> tuple[pa.DataType, bool]:
        if name not in self._kinds:
            texts = self._values[name] - {_NULL} - _LOOSE_NULLS
            self._kinds[name] = _type_of(texts), any(re.match(r"-?0\d", text) for text in texts)
        return self._kinds[name]


def _type_of(texts: Iterable[str]) -> pa.DataType:
    if not (texts := list(texts)):
        return pa.string()
    for pattern, kinds in _SPELLINGS:
        if not all(re.fullmatch(pattern, text, re.ASCII) for text in texts):
            continue
        # 01 … 12 are numbers of one width, but 01 beside 1 can only be text.
        width = min(len(text.lstrip("-")) for text in texts)
        if kinds[0] == pa.int64() and any(re.match(rf"-?0\d{{{width}}}", text) for text in texts):
            break
        for kind in kinds:
            with suppress(pa.ArrowInvalid):
                for text in texts:
                    _constant(text, kind)
                return kind
    return pa.string()


@lru_cache(maxsize=1 << 16)
def _constant(text: str, kind: pa.DataType, is_padded: bool = False) -> Constant:
    if text == _NULL or (text in _LOOSE_NULLS and kind != pa.string()):
        return Constant(pa.nulls(1, kind)[0])
    return Constant(pa.repeat(as_text(text), 1).cast(kind)[0], text, is_padded)
