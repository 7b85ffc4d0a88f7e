"""Files that give the bytes of one version, or an error that names them.

A run reads a file many times: to plan, in pieces, and again when a worker is lost. So the plan pins
the file, and every read proves that it got the same. The proof is a mark that changes with every
write and that no writer can set: a bucket's ETag, or a disk's change time. A modification time is
no such mark, nor is a web server's ETag, which is often made from one. Without a mark, the file is
read once to take checksums.
"""

from __future__ import annotations

import io
import os
import socket
import time
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import IO, Any, TypeVar

import numpy as np

from wdcmm_dask.errors import InputError
from wdcmm_dask.storage.place import Place

_Result = TypeVar("_Result")

#: A bucket's names for the version of an object.
_TAGS = ("ETag", "etag", "generation")
#: Other stores' names for the time of the last write.
_TIMES = ("mtime", "created", "modify", "Last-Modified")
#: A write that began this recently may still be under way, with the file's time already set.
SETTLING_SECONDS = 1.0
#: A checksum covers this many bytes, or more if there would be more checksums than that.
_SPAN_BYTES, _MOST_SPANS = 1 << 16, 1 << 14
_AHEAD_BYTES = 8 << 20


def pin(
    place: Place, listed: Mapping[str, Any], read: Callable[[Place, Callable[[], Any]], Any]
) -> tuple[Place, str]:
    """Return the file as a listing described it, and a version that changes with its content.

    `read(file, action)` runs an action through `file.read_with`, and explains its errors.
    """
    size, tag = listed["size"], _tag(listed)
    _check_unencoded(place, listed)
    if place.is_local:
        status = read(place, lambda: os.stat(place.path))
        if (status.st_size, status.st_mtime) != (size, listed.get("mtime", status.st_mtime)):
            raise _changed(place)
        times = status.st_mtime, status.st_ctime
        guard: Place = _OnDisk(place.store, place.path, size, *times, _host())
        # A time in whole seconds misses writes, and Windows gives the time of creation.
        if status.st_ctime % 1 and os.name != "nt":
            if time.time() - status.st_ctime <= SETTLING_SECONDS:
                guard = read(guard, lambda: _with_checksums(place, size))
            return guard, f"{size} {status.st_ino} {status.st_mtime_ns} {status.st_ctime_ns}"
    else:
        guard = _Remote(place.store, place.path, size, tag, _times(listed))
        if tag and place.store.is_bucket and not place.store.chain:
            return guard, f"{size} {tag}"
    summed = read(guard, lambda: _with_checksums(place, size))
    return summed, f"{size} {summed.checksums.hex()}"


def _check_unencoded(place: Place, listed: Mapping[str, Any]) -> None:
    """Google's and Azure's clients unpack such an object, but stop at its packed size."""
    settings = listed.get("content_settings") or {}
    encoding = listed.get("contentEncoding") or settings.get("content_encoding") or ""
    if encoding.lower() in ("gzip", "x-gzip", "deflate", "br", "zstd"):
        raise InputError(
            f"{place} is stored with Content-Encoding: {encoding}, so its size is not that of its "
            "content. Store it without that header; it may stay a gzip file."
        )


def _changed(place: Place, advice: str = "") -> InputError:
    return InputError(
        f"{place} changed while it was being read. Run the job again once its writer has "
        f"finished.{advice}"
    )


def _tag(info: Mapping[str, Any]) -> str | None:
    """Return the ETag without quotes, which a listing may have and a look at one file may not."""
    return next((str(info[key]).strip('"') for key in _TAGS if info.get(key)), None)


def _times(info: Mapping[str, Any]) -> dict[str, Any]:
    """Return them in one spelling, since a listing and a look at one file may differ in that."""
    times = {key: info[key] for key in _TIMES if info.get(key)}
    return {key: at.timestamp() if isinstance(at, datetime) else at for key, at in times.items()}


def _host() -> str:
    return socket.gethostname()


@dataclass(frozen=True, repr=False)
class _Versioned(Place, ABC):
    """A file whose version is looked at again after each reading."""

    size: int

    def read_with(self, action: Callable[[], _Result]) -> _Result:
        try:
            result = super().read_with(action)
        except (InputError, OSError):
            # What looks like damage may be half of another version.
            self._confirm()
            raise
        if not self._condition:
            self._confirm()
        return result

    @property
    def _condition(self) -> str | None:
        """The ETag, if the store itself checks it as it sends."""
        return None

    @abstractmethod
    def _confirm(self) -> None: ...


@dataclass(frozen=True, repr=False)
class _Remote(_Versioned):
    tag: str | None
    #: These show a write that was under way while the checksums were taken.
    times: Mapping[str, Any] = field(compare=False)

    def open(self, ahead: bool = False) -> IO[bytes]:
        return _stream(self.fetch, self.size, ahead) if self._condition else super().open(ahead)

    def fetch(self, start: int = 0, end: int | None = None) -> bytes:
        if not self._condition:
            return super().fetch(start, end)
        end = self.size if end is None else min(end, self.size)
        content = self.store.fetch_if(self.path, self._condition, start, end)
        if content is None:
            raise _changed(self)
        return content

    @property
    def _condition(self) -> str | None:
        return self.tag if self.store.has_conditions else None

    def _confirm(self) -> None:
        now = self.info()
        if now is None:
            raise FileNotFoundError(f"Cannot read {self}: it is gone.")
        was_written = any(self.times.get(key, time) != time for key, time in _times(now).items())
        if now["size"] != self.size or (_tag(now) != self.tag if self.tag else was_written):
            raise _changed(self)


@dataclass(frozen=True, repr=False)
class _OnDisk(_Versioned):
    mtime: float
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
        is_same = (status.st_size, status.st_mtime) == (self.size, self.mtime)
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
