"""Parse and type the partition columns that `name=value` folders give to the files in them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from urllib.parse import unquote

import pyarrow as pa

from wdcmm_dask.arrow import as_text

_NULL = "__HIVE_DEFAULT_PARTITION__"
#: How some writers spell a null. In a column of text, these stay text.
_LOOSE_NULLS = {"", "nan", "NaN", "NaT", "<NA>", "None", "NULL", "null"}
_DAY = r"\d{4}-\d\d-\d\d"
_TIME = rf"{_DAY}([ T]\d\d(:\d\d(:\d\d(\.\d+)?)?)?)?"
ZONE = re.compile(r"(?<=[ T])(\d\d[\d:.]*)(Z|[+-]\d\d(:?\d\d)?)$")
#: A column gets the first type whose pattern all of its values match, and which holds them.
_TYPE_PATTERNS = [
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
    #: The value as its folder spells it, or None if a table's log gives the type.
    text: str | None = None
    #: Whether numbers of its column have leading zeros, which an id must keep.
    is_padded: bool = False

    def __repr__(self) -> str:
        # The text comes first, since Python cannot represent every date that a folder can spell.
        return repr((self.value.type, self.text or self.value, self.is_padded))


def folder_values(path: str) -> dict[str, str]:
    """Return the `name=value` folders in a path that ends in a file's name or a slash."""
    pairs = (folder.partition("=") for folder in path.split("/")[:-1])
    return {unquote(name): unquote(value) for name, equals, value in pairs if equals}


class FolderTypes:
    """Infers the type of each partition column from all of its values that have been seen."""

    def __init__(self) -> None:
        self._values: dict[str, set[str]] = {}
        self._types: dict[str, tuple[pa.DataType, bool]] = {}

    def __len__(self) -> int:
        return sum(map(len, self._values.values()))

    def learn(self, values: Mapping[str, str]) -> None:
        for name, text in values.items():
            if text not in (seen := self._values.setdefault(name.casefold(), set())):
                seen.add(text)
                self._types.pop(name.casefold(), None)

    def typed(self, values: Mapping[str, str]) -> dict[str, Constant]:
        return {
            name: _parse_constant(text, *self._column_type(name.casefold()))
            for name, text in values.items()
        }

    def _column_type(self, name: str) -> tuple[pa.DataType, bool]:
        if name not in self._types:
            texts = self._values[name] - {_NULL} - _LOOSE_NULLS
            self._types[name] = _infer_type(texts), any(re.match(r"-?0\d", text) for text in texts)
        return self._types[name]


def parse_scalar(text: str, kind: pa.DataType) -> pa.Scalar:
    return pa.repeat(as_text(text), 1).cast(kind)[0]


def _infer_type(texts: set[str]) -> pa.DataType:
    if not texts:
        return pa.string()
    for pattern, kinds in _TYPE_PATTERNS:
        if not all(re.fullmatch(pattern, text, re.ASCII) for text in texts):
            continue
        # 01 … 12 are numbers of one width, but 01 beside 1 can only be text.
        width = min(len(text.lstrip("-")) for text in texts)
        if kinds[0] == pa.int64() and any(re.match(rf"-?0\d{{{width}}}", text) for text in texts):
            break
        for kind in kinds:
            with suppress(pa.ArrowInvalid):
                for text in texts:
                    _parse_constant(text, kind)
                return kind
    return pa.string()


@lru_cache(maxsize=1 << 16)
def _parse_constant(text: str, kind: pa.DataType, is_padded: bool = False) -> Constant:
    if text == _NULL or (text in _LOOSE_NULLS and kind != pa.string()):
        return Constant(pa.nulls(1, kind)[0])
    return Constant(parse_scalar(text, kind), text, is_padded)
