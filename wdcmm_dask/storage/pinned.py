"""Pin a file to one version, so that reading it gives the same bytes or raises an error.

A run reads a file many times: to plan, in pieces, and again when a worker is lost. So the plan pins
the file, and every read proves that it got the same. The proof is a mark that changes with every
write and that no writer can set: a bucket's ETag, or a disk's change time. A modification time is
no such mark, nor is a web server's ETag, which is often made from one. Without a mark, the file is
read once to take checksums.
"""

from __future__ import annotations

import io
import math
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

#: The keys under which object stores give the version of an object.
_TAGS = ("ETag", "etag", "generation")
#: The keys under which other stores give the time of the last write.
_TIMES = ("mtime", "created", "modify", "Last-Modified")
#: A write that began this recently may still be under way, with the file's time already set.
SETTLING_SECONDS = 1.0
#: A checksum covers `_SPAN_BYTES`, or more if the file would have over `_MAX_SPANS` of them.
_SPAN_BYTES, _MAX_SPANS = 1 << 16, 1 << 14
_AHEAD_BYTES = 8 << 20


def pin(place: Place, listed: Mapping[str, Any]) -> tuple[Place, str]:
    """Return the file as a listing described it, and a version that changes with its content.

    Call it inside `place.read_with`.
    """
    size, tag, store = listed["size"], _etag(listed), place.store
    _check_unencoded(place, listed)
    guard: _CheckedFile
    if place.is_local:
        status = os.stat(place.path)
        if (status.st_size, status.st_mtime) != (size, listed.get("mtime", status.st_mtime)):
            raise _changed_error(place)
        times = status.st_mtime, status.st_ctime
        guard = _LocalFile(store, place.path, size, *times, socket.gethostname())
        # A change time in whole seconds misses writes, and Windows gives the time of creation.
        if status.st_ctime % 1 and os.name != "nt":
            version = f"{size} {status.st_ino} {status.st_mtime_ns} {status.st_ctime_ns}"
            is_settled = time.time() - status.st_ctime > SETTLING_SECONDS
            return guard if is_settled else guard.with_checksums(), version
    elif tag and store.has_conditions:
        return _ConditionalFile(store, place.path, size, tag), f"{size} {tag}"
    else:
        guard = _RemoteFile(store, place.path, size, tag, _write_times(listed))
        if tag and store.is_bucket and not store.chain:
            return guard, f"{size} {tag}"
    summed = guard.with_checksums()
    return summed, f"{size} {summed.checksums.hex()}"


def _check_unencoded(place: Place, listed: Mapping[str, Any]) -> None:
    """Refuse a Content-Encoding, which GCS and Azure clients unpack but cut at the packed size."""
    settings = listed.get("content_settings") or {}
    encoding = listed.get("contentEncoding") or settings.get("content_encoding") or ""
    if encoding.lower() in ("gzip", "x-gzip", "deflate", "br", "zstd"):
        raise InputError(
            f"{place} is stored with Content-Encoding: {encoding}, so its size is not that of its "
            "content. Store it without that header; it may stay a gzip file."
        )


def _changed_error(place: Place, advice: str = "") -> InputError:
    return InputError(
        f"{place} changed while it was being read. Run the job again once its writer has "
        f"finished.{advice}"
    )


def _etag(info: Mapping[str, Any]) -> str | None:
    """Return the ETag without quotes, which a listing may have and a look at one file may not."""
    return next((str(info[key]).strip('"') for key in _TAGS if info.get(key)), None)


def _write_times(info: Mapping[str, Any]) -> dict[str, Any]:
    """Return the times of the last write as numbers, since `ls` and `info` may differ in type."""
    times = {key: info[key] for key in _TIMES if info.get(key)}
    return {key: at.timestamp() if isinstance(at, datetime) else at for key, at in times.items()}


@dataclass(frozen=True, repr=False)
class _CheckedFile(Place, ABC):
    """A file whose version is checked again after each read."""

    size: int

    def read_with(self, action: Callable[[], _Result]) -> _Result:
        try:
            result = super().read_with(action)
        except (InputError, OSError):
            # An error that looks like damage may come from reading parts of two versions.
            self._check_unchanged()
            raise
        self._check_unchanged()
        return result

    def with_checksums(self) -> _ChecksummedFile:
        span, sums, total = max(_SPAN_BYTES, math.ceil(self.size / _MAX_SPANS)), [], 0
        with self.open(ahead=True) as stream:
            while content := _read_fully(stream, span):
                sums.append(zlib.crc32(content))
                total += len(content)
        self._check_unchanged()
        if total != self.size:
            raise _changed_error(self)
        checksums = np.array(sums, np.uint32).tobytes()
        return _ChecksummedFile(self.store, self.path, self.size, span, checksums)

    @abstractmethod
    def _check_unchanged(self) -> None: ...


@dataclass(frozen=True, repr=False)
class _RemoteFile(_CheckedFile):
    tag: str | None
    #: The times of the last write, which reveal one that overlapped with taking the checksums.
    times: Mapping[str, Any] = field(compare=False)

    def _check_unchanged(self) -> None:
        now = self.info()
        if now is None:
            raise FileNotFoundError(f"Cannot read {self}: it is gone.")
        times = _write_times(now).items()
        was_written = any(self.times.get(key, at) != at for key, at in times)
        if now["size"] != self.size or (_etag(now) != self.tag if self.tag else was_written):
            raise _changed_error(self)


@dataclass(frozen=True, repr=False)
class _LocalFile(_CheckedFile):
    mtime: float
    #: The change time, which no writer can set back. It differs between hosts with a copy each.
    ctime: float
    host: str

    def open(self, ahead: bool = False) -> IO[bytes]:
        stream = super().open()
        try:
            self._check_status(os.fstat(stream.fileno()))
        except InputError:
            stream.close()
            raise
        return stream

    def fetch(self, start: int = 0, end: int | None = None) -> bytes:
        with self.open() as stream:
            stream.seek(start)
            return stream.read((self.size if end is None else end) - start)

    def _check_unchanged(self) -> None:
        self._check_status(self.attempt("read", lambda: os.stat(self.path)))

    def _check_status(self, status: os.stat_result) -> None:
        is_same = (status.st_size, status.st_mtime) == (self.size, self.mtime)
        if is_same and status.st_ctime == self.ctime:
            return
        if (here := socket.gethostname()) == self.host:
            raise _changed_error(self)
        if not is_same:
            raise _changed_error(
                self,
                f" If {self.host} and {here} each have a copy, give both the same modification "
                "time, as rsync -a does.",
            )


def _read_fully(stream: IO[bytes], count: int) -> bytes:
    parts = []
    while count and (part := stream.read(count)):
        parts.append(part)
        count -= len(part)
    return b"".join(parts)


@dataclass(frozen=True, repr=False)
class _VerifiedFile(Place, ABC):
    """A file of which each range of bytes is verified as it is fetched."""

    size: int

    def open(self, ahead: bool = False) -> Any:
        raw = _RangeReader(self)
        return io.BufferedReader(raw, _AHEAD_BYTES) if ahead else raw

    def fetch(self, start: int = 0, end: int | None = None) -> bytes:
        end = self.size if end is None else min(end, self.size)
        if (content := self._fetch_unchanged(start, end) if start < end else b"") is None:
            raise _changed_error(self)
        return content

    @abstractmethod
    def _fetch_unchanged(self, start: int, end: int) -> bytes | None:
        """Return a range of the bytes, or None if the file has changed."""


@dataclass(frozen=True, repr=False)
class _ConditionalFile(_VerifiedFile):
    #: The ETag, which the store itself checks as it sends.
    tag: str

    def _fetch_unchanged(self, start: int, end: int) -> bytes | None:
        return self.store.fetch_if(self.path, self.tag, start, end)


@dataclass(frozen=True, repr=False)
class _ChecksummedFile(_VerifiedFile):
    span: int
    #: A uint32 for each span.
    checksums: bytes

    def _fetch_unchanged(self, start: int, end: int) -> bytes | None:
        first, last = start // self.span, math.ceil(end / self.span)
        low, high = first * self.span, min(last * self.span, self.size)
        content = memoryview(Place(self.store, self.path).fetch(low, high))
        sums = [zlib.crc32(content[at : at + self.span]) for at in range(0, high - low, self.span)]
        if sums != np.frombuffer(self.checksums, np.uint32)[first:last].tolist():
            return None
        return bytes(content[start - low : end - low])


class _RangeReader(io.RawIOBase):
    """A seekable stream that fetches each range of bytes as it is read."""

    def __init__(self, file: _VerifiedFile) -> None:
        self._file, self._position = file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._file.size)[whence]
        return self._position

    def read(self, size: int = -1, /) -> bytes:
        content = self._file.fetch(self._position, None if size < 0 else self._position + size)
        self._position += len(content)
        return content

    def readinto(self, buffer: Any) -> int:
        content = self.read(len(buffer))
        buffer[: len(content)] = content
        return len(content)
