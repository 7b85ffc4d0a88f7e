"""Files that give the bytes of one version, or an error that names them.

A run reads a file many times: to plan, in pieces, and again when a worker is lost. So the plan pins
the file, and every read proves that it got the same. Where the store has a version that changes
with every write, that is the proof. Elsewhere the file is read once to take checksums.
"""

from __future__ import annotations

import io
import os
import socket
import time
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import IO, Any, TypeVar

import numpy as np

from wdcmm_dask.errors import InputError
from wdcmm_dask.storage.place import Place

_Result = TypeVar("_Result")

#: What stores tell of a file that changes with its content, the most telling first.
_TAGS = ("ETag", "etag", "generation")
VERSION_KEYS = (
    *_TAGS,
    *("mtime", "created", "LastModified", "last_modified", "modify", "Last-Modified", "CRC"),
)
#: A write that began this recently may still be under way, with the file's time already set.
SETTLING_SECONDS = 1.0
#: A checksum covers this many bytes, or more if there would be more checksums than that.
_SPAN_BYTES, _MOST_SPANS = 1 << 16, 1 << 14
_AHEAD_BYTES = 8 << 20


def pin(place: Place, listed: Mapping[str, Any]) -> Place:
    """The file as a listing described it. To be called within `attempt`."""
    size, marks = listed["size"], _marks(listed)
    if place.is_local:
        status = os.stat(place.path)
        times = {"mtime": status.st_mtime}
        if status.st_size != size or _differ(marks, times):
            raise _changed(place)
        versioned = _OnDisk(place.store, place.path, size, times, status.st_ctime, _host())
        if status.st_ctime % 1 and time.time() - status.st_ctime > SETTLING_SECONDS:
            return versioned
        return versioned.read_with(lambda: _with_checksums(place, size))
    remote = _Versioned(place.store, place.path, size, marks)
    if _tells_every_write(marks) and not place.store.chain:
        return remote
    return remote.read_with(lambda: _with_checksums(place, size))


def _changed(place: Place, advice: str = "") -> InputError:
    return InputError(
        f"{place} changed while it was being read. Run the job again once its writer has "
        f"finished.{advice}"
    )


def _marks(info: Mapping[str, Any]) -> dict[str, Any]:
    """In one spelling, since a store's listing and its look at one file may differ in that."""
    return {
        key: value.timestamp() if isinstance(value, datetime) else value
        for key in VERSION_KEYS
        if (value := info[key].strip('"') if isinstance(info.get(key), str) else info.get(key))
    }


def _differ(before: Mapping[str, Any], now: Mapping[str, Any]) -> bool:
    return next((before[key] != now[key] for key in before if key in now), False)


def _tells_every_write(marks: Mapping[str, Any]) -> bool:
    """A weak ETag does not, and nor does a time in whole seconds."""
    key, value = next(iter(marks.items()), (None, None))
    if key in _TAGS:
        return not str(value).startswith("W/")
    return isinstance(value, float) and value % 1 > 0


def _host() -> str:
    return socket.gethostname()


@dataclass(frozen=True, repr=False)
class _Versioned(Place):
    """S3 checks the version as it sends. Any other store is asked for it after the reading."""

    size: int
    marks: Mapping[str, Any] = field(compare=False)

    def read_with(self, action: Callable[[], _Result]) -> _Result:
        try:
            result = super().read_with(action)
        except (InputError, OSError):
            # What looks like damage may be half of another version.
            self._confirm()
            raise
        if not self._is_checked_by_store:
            self._confirm()
        return result

    def open(self, ahead: bool = False) -> IO[bytes]:
        if not self._is_checked_by_store:
            return super().open(ahead)
        return _stream(self.fetch, self.size, ahead)

    def fetch(self, start: int = 0, end: int | None = None) -> bytes:
        if not self._is_checked_by_store:
            return super().fetch(start, end)
        end = self.size if end is None else min(end, self.size)
        content = self.store.fetch_if(self.path, self.marks["ETag"], start, end)
        if content is None:
            raise _changed(self)
        return content

    @property
    def _is_checked_by_store(self) -> bool:
        return self.store.has_conditions and "ETag" in self.marks

    def _confirm(self) -> None:
        now = self.info()
        if now is None:
            raise FileNotFoundError(f"Cannot read {self}: it is gone.")
        if now["size"] != self.size or _differ(self.marks, _marks(now)):
            raise _changed(self)


@dataclass(frozen=True, repr=False)
class _OnDisk(_Versioned):
    #: No writer can set this time back. It differs between hosts that have a copy each.
    ctime: float
    host: str

    def open(self, ahead: bool = False) -> IO[bytes]:
        stream = super().open()
        try:
            self._check(os.fstat(stream.fileno()))
        except InputError:
            stream.close()
            raise
        return stream

    def fetch(self, start: int = 0, end: int | None = None) -> bytes:
        with self.open() as stream:
            stream.seek(start)
            return stream.read((self.size if end is None else end) - start)

    def _confirm(self) -> None:
        self._check(self.attempt("read", lambda: os.stat(self.path)))

    def _check(self, status: os.stat_result) -> None:
        is_same = (status.st_size, status.st_mtime) == (self.size, self.marks["mtime"])
        if is_same and status.st_ctime == self.ctime:
            return
        if self.host == _host():
            raise _changed(self)
        if not is_same:
            raise _changed(
                self,
                f" If {self.host} and {_host()} each have a copy, give both the same modification "
                "time, as rsync -a does.",
            )


def _with_checksums(place: Place, size: int) -> _Checksummed:
    span, sums, total = max(_SPAN_BYTES, -(-size // _MOST_SPANS)), [], 0
    with place.open(ahead=True) as stream:
        while content := _read_fully(stream, span):
            sums.append(zlib.crc32(content))
            total += len(content)
    if total != size:
        raise _changed(place)
    return _Checksummed(place.store, place.path, size, span, np.array(sums, np.uint32).tobytes())


def _read_fully(stream: IO[bytes], count: int) -> bytes:
    parts = []
    while count and (part := stream.read(count)):
        parts.append(part)
        count -= len(part)
    return b"".join(parts)


@dataclass(frozen=True, repr=False)
class _Checksummed(Place):
    size: int
    span: int
    #: A uint32 for each span.
    checksums: bytes

    def open(self, ahead: bool = False) -> IO[bytes]:
        return _stream(self.fetch, self.size, ahead)

    def fetch(self, start: int = 0, end: int | None = None) -> bytes:
        end = self.size if end is None else min(end, self.size)
        if start >= end:
            return b""
        first, last = start // self.span, -(-end // self.span)
        low, high = first * self.span, min(last * self.span, self.size)
        content = memoryview(super().fetch(low, high))
        sums = [zlib.crc32(content[at : at + self.span]) for at in range(0, high - low, self.span)]
        if sums != np.frombuffer(self.checksums, np.uint32)[first:last].tolist():
            raise _changed(self)
        return bytes(content[start - low : end - low])


def _stream(fetch: Callable[[int, int], bytes], size: int, ahead: bool) -> Any:
    raw = _Ranges(fetch, size)
    return io.BufferedReader(raw, _AHEAD_BYTES) if ahead else raw


class _Ranges(io.RawIOBase):
    """A stream that asks for each range as it is read."""

    def __init__(self, fetch: Callable[[int, int], bytes], size: int) -> None:
        self._fetch, self._size, self._position = fetch, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def read(self, size: int = -1, /) -> bytes:
        content = self._fetch(self._position, self._size if size < 0 else self._position + size)
        self._position += len(content)
        return content

    def readinto(self, buffer: Any) -> int:
        content = self.read(len(buffer))
        buffer[: len(content)] = content
        return len(content)
