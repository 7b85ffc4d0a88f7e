"""Read and write a file or folder on any store, with retries and errors that hide secrets."""

from __future__ import annotations

import errno
import ftplib
import hashlib
import io
import os
import re
import shutil
import time
import uuid
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from typing import IO, Any, BinaryIO, TypeVar

from wdcmm_dask.errors import InputError
from wdcmm_dask.storage.store import Store
from wdcmm_dask.storage.urls import absolute, redacted

_Result = TypeVar("_Result")

#: Seconds to wait before each further try at a remote store.
RETRY_DELAYS = (0.5, 2.0, 6.0)
#: The prefix of a file that is still being written.
_DRAFT = ".wdcmm-draft-"
#: Errors that another try would only repeat.
_NOT_RETRIED = (
    FileNotFoundError,
    FileExistsError,
    PermissionError,
    IsADirectoryError,
    NotADirectoryError,
)
_ABSENT = (FileNotFoundError, NotADirectoryError)


@dataclass(frozen=True)
class Place:
    """A file or folder. It can be sent to a worker."""

    store: Store
    path: str

    def __post_init__(self) -> None:
        if self.is_local and not self.path.startswith("/"):
            # A path of Windows, which takes either slash.
            object.__setattr__(self, "path", self.path.replace("\\", "/"))

    @staticmethod
    def at(location: Any, **options: Any) -> Place:
        if not isinstance(location, str | os.PathLike) or not os.fspath(location):
            raise InputError(f"{location!r:.60} is not a location. Give a path or a URL.")
        return Place(*Store.of(absolute(location), **options))

    def __truediv__(self, name: str) -> Place:
        return Place(self.store, f"{self.path.rstrip('/')}/{name}" if self.path else name)

    def __str__(self) -> str:
        return redacted(self.store.url(self.path))

    __repr__ = __str__

    @property
    def is_local(self) -> bool:
        return self.store.is_local

    @property
    def name(self) -> str:
        return self.path.rstrip("/").rpartition("/")[2]

    @property
    def parent(self) -> Place | None:
        above, slash, _ = self.path.rstrip("/").rpartition("/")
        if self.is_local and re.fullmatch("[A-Za-z]:", above):
            above += "/"
        return Place(self.store, above or "/") if slash else None

    @property
    def resolved(self) -> Place:
        """The place with symbolic links resolved, if it is local."""
        return Place(self.store, os.path.realpath(self.path)) if self.is_local else self

    def names_below(self, folder: Place) -> list[str] | None:
        """Return the names from `folder` down to here, through any link; None if not inside it."""
        own, above = (f"{str(each.resolved).rstrip('/')}/" for each in (self, folder))
        fold = os.path.normcase if self.is_local else str
        return own[len(above) :].split("/")[:-1] if fold(own).startswith(fold(above)) else None

    def read_with(self, action: Callable[[], _Result]) -> _Result:
        """Run an action that uses `open` or `fetch`, with retries and any check of the version."""
        return self.attempt("read", action)

    def attempt(self, verb: str, action: Callable[[], _Result]) -> _Result:
        """Return the result of an idempotent action, and retry it if a remote store fails."""
        delays = [] if self.is_local else list(RETRY_DELAYS)
        while True:
            try:
                return action()
            except (ValueError, MemoryError):
                raise
            except Exception as raw:  # Each store's client has its own kinds of error.
                # Kept in a variable, the error would hold every caller's data in a reference cycle.
                if isinstance(_as_builtin_error(raw), _NOT_RETRIED) or not delays:
                    raise self._explain_error(verb, _as_builtin_error(raw)) from None
            self.store.disconnect()
            time.sleep(delays.pop(0))

    def _explain_error(self, verb: str, error: Exception) -> OSError:
        reason = redacted(getattr(error, "strerror", None) or error).strip().rstrip(".")
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            reason += ". Free some space, or write elsewhere"
        kind = type(error) if isinstance(error, _NOT_RETRIED) else OSError
        return kind(f"Cannot {verb} {self}: {reason or type(error).__name__}.")

    def open(self, ahead: bool = False) -> IO[bytes]:
        """Return a stream to use inside `read_with`. Unless `ahead`, it does not read ahead."""
        if self.is_local:
            return open(self.path, "rb")
        return self.store.system.open(self.path, "rb", **({} if ahead else {"cache_type": "none"}))

    def fetch(self, start: int = 0, end: int | None = None) -> bytes:
        """Return a range of the bytes, or all of them. Call it inside `read_with`."""
        if self.is_local:
            with open(self.path, "rb") as stream:
                if start:
                    stream.seek(start)
                return stream.read(-1 if end is None else end - start)
        span = {} if end is None else {"start": start, "end": end}
        content = self.store.system.cat_file(self.path, **span)
        # A web server may ignore the range, and send the whole file.
        return content[start:end] if end and len(content) > end - start else content

    def read(self) -> bytes | None:
        """Return the content, or None if there is no such file."""

        def action() -> bytes:
            try:
                return self.fetch()
            except FileNotFoundError:
                if self.is_local or not self.store.renames:
                    raise
                # FTP calls every refusal a missing file.
                self.store.system.info(self.path)
                raise ConnectionError("it is listed, but the store did not send it") from None

        with suppress(*_ABSENT):
            return self.read_with(action)
        return None

    def info(self) -> dict[str, Any] | None:
        """Return fsspec's details of the place, through any link; None if it does not exist."""
        try:
            info = self.attempt("look at", lambda: self.store.system.info(self.resolved.path))
        except _ABSENT:
            return None
        # In a bucket, some writers mark a folder with an empty object of its name.
        is_marker = self.store.is_bucket and info["type"] == "file" and not info["size"]
        return {**info, "type": "directory"} if is_marker and self.entries() else info

    def is_folder(self) -> bool:
        kind = (self.info() or {}).get("type")
        return kind == "directory" or bool(kind and self.store.is_bucket and self.entries())

    def exists(self) -> bool:
        return self.info() is not None

    def entries(self) -> dict[str, dict[str, Any]]:
        """Return the details of what this folder holds, by name; nothing if it does not exist."""
        try:
            listed = self.attempt("list", lambda: self.store.system.ls(self.path, detail=True))
        except FileNotFoundError:
            return {}
        # Some stores also list the folder itself, and keys that merely begin with its name.
        inside = (self / "").path.lstrip("/")
        found: dict[str, dict[str, Any]] = {}
        for each in sorted(listed, key=lambda each: each["type"] == "directory"):
            path = each["name"].strip("/")
            if path.startswith(inside) and (name := path[len(inside) :]) and "/" not in name:
                # In a bucket, an object and a folder can share a name. An empty one only marks it.
                found[f"{name}/" if found.get(name, {}).get("size") else name] = each
        return dict(sorted(found.items()))

    def names(self) -> list[str]:
        return list(self.entries())

    def make_folder(self, private: bool = False) -> None:
        """Create the folder. If `private`, close it to other users on a store that has modes."""
        if private and self.parent:
            self.parent.make_folder()

        def action() -> None:
            try:
                if private and self.store.has_modes:
                    self.store.system.mkdir(self.path, create_parents=False, mode=0o700)
                else:
                    self.store.system.makedirs(self.path, exist_ok=True)
            except Exception:
                # Another job may have made it just now.
                if not self.store.system.isdir(self.path):
                    raise

        # On an object store this would make the bucket.
        if not self.store.is_bucket:
            self.attempt("create", action)

    def write(self, content: bytes, private: bool = False) -> None:
        """Write the file whole or not at all. On a disk, a `private` one is its owner's alone."""
        if self.is_local:
            mode = 0o600 if private else 0o666
            self._replace(self, partial(_write_and_sync, lambda sink: sink.write(content), mode))
        elif self.store.renames:
            self._replace(self, lambda draft: self.store.system.pipe_file(draft, content))
        else:
            self.attempt("write", lambda: self.store.system.pipe_file(self.path, content))

    def stream(self, produce: Callable[[BinaryIO], object]) -> None:
        """Write atomically what `produce` writes. On a disk, it is never in memory as a whole.

        Any draft of this same file that a killed writer has left is removed first.
        """
        self._remove_drafts()
        if self.is_local:
            self._replace(self, partial(_write_and_sync, produce, 0o666))
        else:
            produce(sink := io.BytesIO())
            self.write(sink.getvalue())

    def copy_from(self, source: Place) -> None:
        """Make this a whole copy of a file on the same store."""
        if self.is_local:
            self._replace(source, lambda draft: _link_or_copy(source.path, draft))
        elif self.store.copies:
            self.attempt("write", lambda: self.store.system.cp_file(source.path, self.path))
        elif (content := source.read()) is None:
            raise FileNotFoundError(f"Cannot read {source}: it is gone.")
        else:
            self.write(content)

    def move_to(self, target: Place) -> None:
        """Rename this file, replacing `target`. The store must rename, and the folder exist."""
        target.attempt("write", lambda: target._rename_from(self.path))

    def remove(self) -> None:
        """Remove the file, or the folder with all that it holds, and nothing else."""
        if self.is_local:
            with suppress(FileNotFoundError):
                is_folder = os.path.isdir(self.path) and not os.path.islink(self.path)
                remove = shutil.rmtree if is_folder else os.unlink
                self.attempt("remove", lambda: remove(self.path))
        elif (info := self.info()) is not None:
            self._remove(info)

    def _remove(self, info: dict[str, Any]) -> None:
        # One by one: `rm` reads a bracket as a pattern, and `find` may list a mere prefix.
        with suppress(FileNotFoundError):
            if info["type"] != "directory":
                self.attempt("remove", lambda: self.store.system.rm_file(self.path))
                return
            for name, inner in self.entries().items():
                (self / name)._remove(inner)
            if not self.store.is_bucket:
                self.attempt("remove", lambda: self.store.system.rmdir(self.path))

    def remove_if_empty(self) -> None:
        # Elsewhere `rmdir` may take the content along, as it does on HDFS.
        if self.is_local:
            with suppress(OSError):
                os.rmdir(self.path)

    def check_writable(self, option: str) -> None:
        """Refuse a folder in which a probe file cannot be written, listed, read and removed."""
        folder, name = self, f"{_DRAFT}{uuid.uuid4().hex}"
        try:
            while self.store.renames and not folder.exists() and folder.parent:
                folder = folder.parent
            if not self.store.renames:
                folder.make_folder()
            probe = folder / name
            with ExitStack() as cleanup:
                cleanup.callback(probe.remove)
                try:
                    probe.write(b"probe")
                except OSError as error:
                    cleanup.pop_all()
                    raise OSError(str(error).replace(str(probe), f"to {self}")) from None
                if probe.read() != b"probe" or not (self.is_local or name in folder.names()):
                    raise OSError(f"A file written to {self} cannot be listed and read at once.")
        except (OSError, ValueError) as error:
            raise InputError(f"{error} Give {option} a folder that can be written to.") from None

    def check_shared(
        self, option: str, all_workers_see: Callable[[Place], bool], private: bool = False
    ) -> None:
        """Refuse a folder in which some worker cannot see a probe file that is written here."""
        existed = self.exists()
        self.make_folder(private)
        probe = self / f".probe-{uuid.uuid4().hex}"
        probe.write(b"")
        try:
            shared = all_workers_see(probe)
        finally:
            probe.remove()
            if not existed:
                self.remove_if_empty()
        if not shared:
            raise InputError(
                f"The workers cannot see {option} {self}. Use an object store, or a disk that the "
                f"client and all workers share{' as one user' if private else ''}."
            )

    @property
    def _draft_prefix(self) -> str:
        # The name is hashed, since the draft's name could otherwise be too long.
        return f"{_DRAFT}{hashlib.sha256(os.fsencode(self.name)).hexdigest()[:16]}-"

    def _remove_drafts(self) -> None:
        if not (self.store.renames and (folder := self.parent)):
            return
        prefix = self._draft_prefix
        # A folder may allow writing and no listing, or hold another user's draft.
        with suppress(OSError):
            for name in os.listdir(folder.path) if self.is_local else folder.names():
                if name.startswith(prefix):
                    (folder / name).remove()

    def _replace(self, beside: Place, make: Callable[[str], None]) -> None:
        """Have `make` write a draft in the folder of `beside`, and rename the draft to here."""
        draft = f"{beside.path.rpartition('/')[0]}/{self._draft_prefix}{uuid.uuid4().hex}"

        def action() -> None:
            try:
                make(draft)
                self._rename_from(draft)
            except BaseException:
                with suppress(Exception):
                    self.store.system.rm_file(draft)
                raise

        self.attempt("write", action)

    def _rename_from(self, draft: str) -> None:
        if self.is_local:
            os.replace(draft, self.path)
            return
        system = self.store.system
        try:
            system.mv(draft, self.path)
        except Exception:
            # SMB, HDFS and some FTP servers will not rename onto a file.
            if not (system.isfile(draft) and system.isfile(self.path)):
                raise
            system.mv(self.path, replaced := f"{draft}-replaced")
            system.mv(draft, self.path)
            system.rm_file(replaced)


def _as_builtin_error(error: Exception) -> Exception:
    """Return the built-in error that means the same as the error of a store's client."""
    if isinstance(error, NotImplementedError):
        return PermissionError("this kind of store cannot do that")
    if isinstance(error, ftplib.error_perm):
        absent = re.search("no such|not (found|exist)", str(error), re.IGNORECASE)
        return (FileNotFoundError if absent else PermissionError)(str(error))
    # aiohttp, Azure and gcsfs each name the HTTP status otherwise, and gcsfs gives 403 as text.
    statuses = [getattr(error, name, None) for name in ("status", "status_code", "code")]
    if 401 in statuses or 403 in statuses or str(error).startswith("Forbidden"):
        return PermissionError("the server refused access")
    if isinstance(error, OSError) and not isinstance(error, _NOT_RETRIED) and error.errno:
        return OSError(error.errno, error.strerror)
    return error


def _write_and_sync(produce: Callable[[BinaryIO], object], mode: int, path: str) -> None:
    with open(path, "xb", opener=partial(os.open, mode=mode)) as stream:
        produce(stream)
        stream.flush()
        os.fsync(stream.fileno())


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)
