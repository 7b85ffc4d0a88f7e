"""Detect damage to a stored result: run.json has a checksum of each file, and of itself."""

from __future__ import annotations

import io
import json
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import IO, Any, BinaryIO

from wdcmm_dask.errors import InputError
from wdcmm_dask.spec.results import JSON_TYPES, RUN
from wdcmm_dask.storage.place import Place

#: The fields of run.json that describe one stored copy.
_CHECKSUM_FIELDS = ("files", "checksum")
REMEDY = "Restore the result from a copy, or run its job again."

#: A file's entry in `files`.
Entry = dict[str, Any]


def entry_of(content: bytes) -> Entry:
    return _entry(len(content), zlib.crc32(content))


def _entry(size: int, crc: int) -> Entry:
    return {"bytes": size, "crc32": f"{crc:08x}"}


class ChecksumWriter(io.RawIOBase):
    """A sink that computes the size and checksum of what is written through it."""

    def __init__(self, sink: BinaryIO) -> None:
        self._sink, self._size, self._crc = sink, 0, 0

    def writable(self) -> bool:
        return True

    def write(self, content: Any) -> int:
        self._size, self._crc = self._size + len(content), zlib.crc32(content, self._crc)
        return self._sink.write(content)

    @property
    def entry(self) -> Entry:
        return _entry(self._size, self._crc)


@dataclass(frozen=True, repr=False)
class ChecksummedFile(Place):
    """A file of a result. Any read fetches all of it, and verifies its size and checksum."""

    size: int
    crc32: str

    @staticmethod
    def of(file: Place, entry: Entry) -> ChecksummedFile:
        return ChecksummedFile(file.store, file.path, entry["bytes"], entry["crc32"])

    def open(self, ahead: bool = False) -> IO[bytes]:
        return io.BytesIO(self.fetch())

    def fetch(self, start: int = 0, end: int | None = None) -> bytes:
        if entry_of(content := super().fetch()) != {"bytes": self.size, "crc32": self.crc32}:
            raise InputError(
                f"{self} is not the file that its run.json describes: it is damaged, or of another "
                f"run. If a new result has replaced this one, load that. {REMEDY}"
            )
        return content[start:end]


def add_checksums(run: Mapping[str, Any], files: Mapping[str, Entry]) -> dict[str, Any]:
    run = {name: run[name] for name in run if name not in _CHECKSUM_FIELDS} | {"files": files}
    return run | {"checksum": {"fields": " ".join(run), "crc32": _crc_of_fields(run, list(run))}}


def check_run(run: Mapping[str, Any], file: Place) -> None:
    if fault := next(_schema_errors(run, RUN, ""), None) or _parts_error(run["parts"]):
        raise InputError(f"{file} is damaged: {fault}. {REMEDY}")
    checksum = run.get("checksum")
    if checksum and checksum["crc32"] != _crc_of_fields(run, checksum["fields"].split()):
        raise InputError(
            f"{file} does not match its checksum: it is damaged, or was edited. {REMEDY} To keep "
            "an edit, remove the field 'checksum'."
        )


def _crc_of_fields(run: Mapping[str, Any], fields: Sequence[str]) -> str:
    """Return a CRC of the values, which survives a new layout, 1 for 1.0, and added fields."""
    values = json.loads(json.dumps([[name, run.get(name)] for name in fields]), parse_int=float)
    return entry_of(json.dumps(values, sort_keys=True).encode())["crc32"]


def _schema_errors(value: Any, schema: Mapping[str, Any], name: str) -> Iterator[str]:
    """Yield the missing and mistyped fields. The rest of JSON Schema is not checked."""
    kinds = [schema["type"]] if isinstance(schema["type"], str) else schema["type"]
    if not any(isinstance(value, JSON_TYPES[kind]) for kind in kinds):
        yield f"its field {name!r} is {value!r:.40}, and not of the type {' or '.join(kinds)}"
    elif isinstance(value, list) and "items" in schema:
        for item in value:
            yield from _schema_errors(item, schema["items"], name)
    elif isinstance(value, dict):
        prefix = f"{name}." if name else ""
        for key in schema.get("required", ()):
            if key not in value:
                yield f"it has no field {prefix + key!r}"
        for key, item in value.items():
            if inner := schema.get("properties", {}).get(key, schema.get("additionalProperties")):
                yield from _schema_errors(item, inner, prefix + key)


def _parts_error(parts: Sequence[str]) -> str | None:
    if not parts:
        return "its field 'parts' lists no file"
    name, count = Counter(parts).most_common(1)[0]
    return f"its field 'parts' lists {name} {count} times" if count > 1 else None
