"""A worker's files on the scratch disk.

A process keeps them in one private folder, which it holds a lock on. A file lives as long as its
object, and the folder as long as its files. A folder that nobody has locked is a killed run's.
"""

from __future__ import annotations

import mmap
import os
import shutil
import socket
import tempfile
import threading
import weakref
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import locket

from wdcmm_dask.errors import InputError

_PREFIX, _LOCK = "wdcmm-scratch-", "wdcmm-scratch.lock"
#: Mapped arrays start on a cache line, as the kernels like them to.
_ALIGNMENT = 64
_folders: weakref.WeakValueDictionary[str | None, _Folder] = weakref.WeakValueDictionary()
_making = threading.Lock()
#: Dask's directory for this worker; empty outside a cluster's workers.
worker_directory = ""

#: A buffer's place in a file, and its size.
Span = tuple[int, int]


def use_worker_directory(dask_worker: Any) -> None:
    global worker_directory
    worker_directory = dask_worker.local_directory


@dataclass(frozen=True)
class Scratch:
    #: The `--scratch` of the workers. None is each one's own directory, as Dask gives it.
    given: str | None

    @property
    def root(self) -> str:
        return self.given or worker_directory or tempfile.gettempdir()

    def folder(self) -> _Folder:
        with _making:
            if (folder := _folders.get(self.given)) is None:
                self.sweep()
                folder = _folders[self.given] = _Folder(self.root)
            return folder

    def sweep(self) -> None:
        """Remove what this user's killed runs have left."""
        for folder in Path(self.root).glob(f"{_PREFIX}*"):
            with suppress(OSError, locket.LockError):
                if _is_ours(folder):
                    with locket.lock_file(str(folder / _LOCK), timeout=0):
                        shutil.rmtree(folder)

    def probe(self, need: int) -> tuple[tuple[str, int], str, int]:
        """Return the disk's identity, the scratch directory, and its free bytes."""
        try:
            path = self.folder().path
            disk = socket.gethostname(), os.stat(self.root).st_dev
            return disk, os.path.dirname(path), shutil.disk_usage(self.root).free
        except OSError as error:
            raise InputError(self.error_message(error, need)) from None

    def error_message(self, error: OSError, need: int) -> str:
        wanted = f"This job needs about {in_gigabytes(need)} there. " if need else ""
        return (
            f"Cannot write to the scratch directory {self.root} on {socket.gethostname()}: "
            f"{error.strerror or error}. {wanted}{REMEDY}"
        )


REMEDY = (
    "Name a writable folder on a disk with room in --scratch, or give the workers more memory, so "
    "that the graph fits in it."
)


def in_gigabytes(size: float) -> str:
    return f"{size / 1e9:,.{2 if size >= 1e7 else 4}f} GB"


def _is_ours(folder: Path) -> bool:
    is_mine = not hasattr(os, "getuid") or folder.stat().st_uid == os.getuid()
    return is_mine and not folder.is_symlink() and (folder / _LOCK).exists()


class _Folder:
    def __init__(self, root: str) -> None:
        os.makedirs(root, exist_ok=True)
        while True:
            self.path = tempfile.mkdtemp(prefix=_PREFIX, dir=root)
            lock = locket.lock_file(os.path.join(self.path, _LOCK))
            # Until the folder is locked, another run may remove it as a dead run's.
            with suppress(FileNotFoundError):
                lock.acquire()
                if os.path.exists(os.path.join(self.path, _LOCK)):
                    break
        weakref.finalize(self, _remove, self.path, lock)


def _remove(path: str, lock: locket._Locker) -> None:
    # At the exit a task may still be writing; once the folder has moved, it can add no file.
    with suppress(OSError):
        os.rename(path, path := f"{path}-ended")
    lock.release()
    shutil.rmtree(path, ignore_errors=True)


class File:
    """Buffers that are written once."""

    def __init__(self, scratch: Scratch, buffers: Iterable[memoryview]) -> None:
        self.scratch, folder = scratch, scratch.folder()
        descriptor, self._path = tempfile.mkstemp(dir=folder.path)
        self.remove = weakref.finalize(self, _unlink, self._path, folder)
        self.spans: list[Span] = []
        with open(descriptor, "wb") as stream:
            for buffer in buffers:
                stream.write(bytes(-stream.tell() % _ALIGNMENT))
                self.spans.append((stream.tell(), buffer.nbytes))
                stream.write(buffer)

    def mapped(self, items: Sequence[Sequence[Span]]) -> list[list[memoryview]]:
        """Map the buffers, which count as memory only where they are read, and while in use."""
        with open(self._path, "rb") as stream:
            # Private pages are writable; numba would compile anew for read-only arrays.
            whole = memoryview(mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_COPY))
        return [[whole[start : start + size] for start, size in spans] for spans in items]

    def read(self, spans: Sequence[Span]) -> list[memoryview]:
        """Return copies of neighbouring buffers, which keep no file open."""
        first = spans[0][0]
        whole = memoryview(bytearray(sum(spans[-1]) - first))
        with open(self._path, "rb") as stream:
            stream.seek(first)
            stream.readinto(whole)
        return [whole[start - first : start - first + size] for start, size in spans]


def _unlink(path: str, _: _Folder) -> None:
    """Remove a file. Its folder is an argument so that it lives until its last file has gone."""
    with suppress(OSError):
        os.unlink(path)
