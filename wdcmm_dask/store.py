"""Files on any fsspec store, with retries, and errors that name the place but no secret."""

from __future__ import annotations

import errno
import os
import re
import shutil
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import fsspec
from fsspec.implementations.local import LocalFileSystem

from wdcmm_dask.errors import InputError

_Result = TypeVar("_Result")

#: Seconds to wait before each further try at a remote store.
RETRY_DELAYS = (0.5, 2.0, 6.0)
#: The prefix of a local file that is still being written.
_DRAFT = ".wdcmm-draft-"
_FINAL = (
    FileNotFoundError,
    FileExistsError,
    PermissionError,
    IsADirectoryError,
    NotADirectoryError,
)


def absolute(location: str | os.PathLike[str]) -> str:
    """A location that means the same on a worker, whose working folder may be another."""
    text = os.fspath(location)
    return text if "://" in text else os.path.abspath(os.path.expanduser(text))


def redacted(text: object) -> str:
    """Text without the user, password and query of any URL in it, which may all be secret."""
    plain = re.sub(r"://\S*@", "://", str(text))
    return re.sub(r"(://[^\s?]*)\?[^\s/=]*=[^\s'\"]*", r"\1", plain)


@dataclass(frozen=True)
class Place:
    """A file or folder. It can be sent to a worker."""

    store: Any
    path: str

    @staticmethod
    def at(location: Any) -> Place:
        if not isinstance(location, str | os.PathLike) or not os.fspath(location):
            raise InputError(f"{location!r} is not a location. Give a path or a URL.")
        url = absolute(location)
        try:
            # A long-lived worker must not answer tonight's job from last night's listing.
            return Place(*fsspec.core.url_to_fs(url, use_listings_cache=False))
        except (ImportError, ValueError, OSError) as error:
            remedy = " Install wdcmm-dask's `s3` extra." if url.startswith("s3") else ""
            remedy = remedy if isinstance(error, ImportError) else ""
            raise InputError(redacted(f"Cannot open {url}: {error}.{remedy}")) from None

    def __truediv__(self, name: str) -> Place:
        return Place(self.store, f"{self.path.rstrip('/')}/{name}")

    def __str__(self) -> str:
        return self.path if self.is_local else redacted(self.store.unstrip_protocol(self.path))

    __repr__ = __str__

    @property
    def is_local(self) -> bool:
        return isinstance(self.store, LocalFileSystem)

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    def attempt(self, verb: str, action: Callable[[], _Result]) -> _Result:
        """Run an action that may safely run twice, again if the store fails in passing."""
        delays = [] if self.is_local else list(RETRY_DELAYS)
        while True:
            try:
                return action()
            except (ValueError, MemoryError, NotImplementedError):
                raise
            except Exception as error:  # Each store's client has its own kinds of error.
                if isinstance(error, _FINAL) or not delays:
                    raise self._described(verb, error) from None
            time.sleep(delays.pop(0))

    def _described(self, verb: str, error: Exception) -> OSError:
        reason = redacted(getattr(error, "strerror", None) or error).strip().rstrip(".")
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            reason += ". Free some space, or write elsewhere"
        kind = type(error) if isinstance(error, _FINAL) else OSError
        return kind(f"Cannot {verb} {self}: {reason}.")

    def read(self) -> bytes | None:
        """The content, or None if there is no such file."""
        try:
            return self.attempt("read", lambda: self.store.cat_file(self.path))
        except (FileNotFoundError, NotADirectoryError):
            return None

    def exists(self) -> bool:
        try:
            self.attempt("look at", lambda: self.store.info(self.path))
        except (FileNotFoundError, NotADirectoryError):
            return False
        return True

    def names(self) -> list[str]:
        """What this folder holds; nothing if it does not exist."""
        try:
            paths = self.attempt("list", lambda: self.store.ls(self.path, detail=False))
        except FileNotFoundError:
            return []
        inside = (path.rstrip("/") for path in paths)
        return sorted(path.rpartition("/")[2] for path in inside if path != self.path)

    def make_folder(self) -> None:
        # On an object store this would make the bucket; its folders exist by holding something.
        if "s3" not in self.store.protocol:
            self.attempt("create", lambda: self.store.makedirs(self.path, exist_ok=True))

    def write(self, content: bytes) -> None:
        """Write the file, so that it appears whole or not at all."""
        if self.is_local:
            self._replace(self, lambda draft: _write_through(draft, content))
        else:
            self.attempt("write", lambda: self.store.pipe_file(self.path, content))

    def create(self, content: bytes) -> bool:
        """Write the file unless there is one, and say whether it now holds `content`."""
        with suppress(FileExistsError):
            if self.is_local:
                self.attempt("write", lambda: _write_through(self.path, content))
            else:
                self.attempt(
                    "write", lambda: self.store.pipe_file(self.path, content, mode="create")
                )
        return self.read() == content

    def copy_from(self, source: Place) -> None:
        if self.is_local:
            self._replace(source, lambda draft: _link_or_copy(source.path, draft))
        else:
            self.attempt("write", lambda: self.store.cp_file(source.path, self.path))

    def remove(self) -> None:
        """Remove the file, or the folder with all that it holds."""

        def action() -> None:
            if self.is_local:
                self.store.rm(self.path, recursive=True)
                return
            # One by one, since `rm` would read a bracket in the path as a pattern.
            for path in self.store.find(self.path):
                self.store.rm_file(path)

        with suppress(FileNotFoundError):
            self.attempt("remove", action)

    def remove_if_empty(self) -> None:
        if self.is_local:
            with suppress(OSError):
                os.rmdir(self.path)

    def check_writable(self, option: str) -> None:
        """Refuse a folder that cannot be written to, and leave no trace."""
        folder = self
        try:
            while self.is_local and not folder.exists():
                folder = Place(self.store, os.path.dirname(folder.path))
            probe = folder / f"{_DRAFT}{uuid.uuid4().hex}"
            try:
                probe.write(b"probe")
            except OSError as error:
                raise OSError(str(error).replace(str(probe), f"to {self}")) from None
            probe.remove()
        except OSError as error:
            raise InputError(f"{error} Give {option} a folder that can be written to.") from None

    def check_shared(self, option: str, all_workers_see: Callable[[Place], bool]) -> None:
        self.make_folder()
        probe = self / f".probe-{uuid.uuid4().hex}"
        probe.write(b"")
        try:
            shared = all_workers_see(probe)
        finally:
            probe.remove()
            self.remove_if_empty()
        if not shared:
            raise InputError(
                f"The workers cannot see {option} {self}. Use an object store, or a disk that the "
                "client and all workers share."
            )

    def _replace(self, beside: Place, make: Callable[[str], None]) -> None:
        draft = os.path.join(os.path.dirname(beside.path), f"{_DRAFT}{uuid.uuid4().hex}")

        def action() -> None:
            try:
                make(draft)
                os.replace(draft, self.path)
            finally:
                with suppress(FileNotFoundError):
                    os.unlink(draft)

        self.attempt("write", action)


def _write_through(path: str, content: bytes) -> None:
    with open(path, "xb") as stream:
        stream.write(content)
        stream.flush()
        os.fsync(stream.fileno())


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)
