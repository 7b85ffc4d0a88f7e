"""Connect to an fsspec store, and describe what it can do.

To give edges, a store must describe and read a file; to give a folder of them, list it too.
To take a result it must also write and remove files, and a listing must show a file as soon as it
is written. `Place.check_writable` tries all of that. Nothing else is assumed: no exclusive
create, no copy, no recursive listing or removal, and no connection that threads can share.
"""

from __future__ import annotations

import os
import pickle
import threading
import uuid
import weakref
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import fsspec
from fsspec.archive import AbstractArchiveFileSystem
from fsspec.asyn import sync
from fsspec.dircache import DirCache
from fsspec.implementations.local import LocalFileSystem

from wdcmm_dask.errors import InputError
from wdcmm_dask.storage.urls import redacted

#: Object stores: a folder exists by holding something, and a write appears whole.
_BUCKETS = {"s3", "gs", "gcs", "abfs", "az"}
#: The stores whose `cp_file` returns once the copy is whole. Azure's returns when it has begun.
_SYNCHRONOUS_COPY = {"s3", "gs", "gcs"}
_EXTRAS = {"s3": "s3", "s3a": "s3", "sftp": "sftp", "ssh": "sftp", "http": "http", "https": "http"}
_MAX_CONNECTIONS = 8
_PRECONDITION_FAILED = 412

_per_thread = threading.local()
_per_process: dict[Any, Any] = {}


@dataclass(frozen=True)
class Store:
    """How to reach a store. It holds no connection, and travels without the store's package."""

    protocol: str
    #: The pickled class and options. Only a process that uses the store unpickles them, so the
    #: scheduler never does.
    recipe: bytes = field(repr=False)
    is_local: bool
    #: Whether it has folders and a rename, so that a file must be drafted to appear whole.
    renames: bool
    #: Whether threads may share one connection.
    is_shared: bool
    #: A path's prefix and the URL's prefix that replaces it, if the URL adds a host or an account.
    origin: tuple[str, str] | None = field(repr=False)
    #: The archive or other store that this one lies in, as `::URL`.
    chain: str = field(repr=False)
    #: A token that makes each run open an archive anew, since an archive reads its index only once.
    opening: str = field(repr=False, compare=False)

    @staticmethod
    def of(url: str, **options: Any) -> tuple[Store, str]:
        """Return the store of an absolute location, and the path within it."""
        link, chained, rest = url.partition("::") if "://" in url else (url, "", "")
        try:
            system, path = fsspec.url_to_fs(url, **options, skip_instance_cache=True)
        except Exception as error:  # Each store's client has its own kinds of error.
            raise _unreachable_error(url, error) from None
        protocol = system.protocol if isinstance(system.protocol, str) else system.protocol[0]
        is_local = isinstance(system, LocalFileSystem)
        has_rename = getattr(type(system), "mv", None) is not fsspec.AbstractFileSystem.mv
        store = Store(
            protocol,
            cloudpickle.dumps((type(system), system.storage_args, system.storage_options)),
            is_local,
            renames=has_rename and protocol not in _BUCKETS,
            is_shared=is_local or system.async_impl,
            origin=None if is_local else _origin(link, path),
            chain=chained + rest if "://" in link else "",
            opening=uuid.uuid4().hex if isinstance(system, AbstractArchiveFileSystem) else "",
        )
        store._cache(_configure(system))
        return store, path

    @property
    def is_bucket(self) -> bool:
        return self.protocol in _BUCKETS

    @property
    def copies(self) -> bool:
        return self.protocol in _SYNCHRONOUS_COPY

    @property
    def has_conditions(self) -> bool:
        """Whether a request can be made to depend on the file's ETag."""
        return self.protocol == "s3" and not self.chain

    @property
    def has_modes(self) -> bool:
        """Whether a folder can be made with POSIX permissions."""
        return self.is_local or self.protocol == "sftp"

    @property
    def is_web(self) -> bool:
        """Whether it is a web server, which has no folders and may refuse an unsigned address."""
        return self.protocol in ("http", "https")

    @property
    def system(self) -> Any:
        """The fsspec file system, with a connection that this thread may use."""
        if (system := self._connections.get(self._key)) is not None:
            return system
        try:
            kind, args, options = pickle.loads(self.recipe)
        except ImportError as error:
            raise _unreachable_error(f"{self.protocol}://", error) from None
        return self._cache(_configure(kind(*args, **options, skip_instance_cache=True)))

    def fetch_if(self, path: str, tag: str, start: int, end: int) -> bytes | None:
        """Return a range of a file's bytes, or None if the file no longer has this ETag."""
        if not (answer := self._call_if("get_object", path, tag, Range=f"bytes={start}-{end - 1}")):
            return None
        with closing(answer["Body"]) as body:
            return sync(self.system.loop, body.read)

    def remove_if(self, path: str, tag: str) -> None:
        """Remove a file, unless it no longer has this ETag."""
        self._call_if("delete_object", path, tag)

    def _call_if(self, request: str, path: str, tag: str, **more: str) -> dict[str, Any] | None:
        bucket, key, version = self.system.split_path(path)
        more |= self.system.req_kw | ({"VersionId": version} if version else {})
        try:
            return self.system.call_s3(request, Bucket=bucket, Key=key, IfMatch=f'"{tag}"', **more)
        except OSError as error:
            answer = getattr(error.__cause__, "response", {})
            if answer.get("ResponseMetadata", {}).get("HTTPStatusCode") == _PRECONDITION_FAILED:
                return None
            raise

    def disconnect(self) -> None:
        """Drop a connection that may be broken; the next use makes another."""
        if not self.is_shared:
            self._connections.pop(self._key, None)

    def address(self, path: str) -> str:
        """Return the path with its protocol, but with no host or account."""
        return path if self.is_local or "://" in path else f"{self.protocol}://{path}"

    def url(self, path: str) -> str:
        """Return the whole URL of a path, with any credentials."""
        if self.origin and path.startswith(self.origin[0]):
            return self.origin[1] + path.removeprefix(self.origin[0]) + self.chain
        return self.address(path) + self.chain

    @property
    def _key(self) -> tuple[int, bytes, str]:
        return os.getpid(), self.recipe, self.opening

    @property
    def _connections(self) -> dict[Any, Any]:
        return _per_process if self.is_shared else vars(_per_thread)

    def _cache(self, system: Any) -> Any:
        for oldest in list(self._connections)[:-_MAX_CONNECTIONS]:
            self._connections.pop(oldest, None)
        return self._connections.setdefault(self._key, system)


def _configure(system: Any) -> Any:
    # A long-lived worker must not answer tonight's job from last night's listing.
    system.dircache = DirCache(use_listings_cache=False)
    if "sftp" in system.protocol:
        # The SSH transport is a thread, which would outlive the file system.
        weakref.finalize(system, system.client.close)
    return system


def _origin(url: str, path: str) -> tuple[str, str] | None:
    scheme, _, rest = url.partition("://")
    authority, slash, inside = rest.partition("/")
    inside = (slash + inside).rstrip("/")
    host = redacted(f"{scheme}://{authority}").partition("://")[2]
    if "://" in path or path.lstrip("/").startswith(host) or not path.rstrip("/").endswith(inside):
        return None
    return path.rstrip("/").removesuffix(inside), f"{scheme}://{authority}"


def _unreachable_error(url: str, error: Exception) -> InputError:
    remedy = "Check the address and the credentials"
    if isinstance(error, ImportError):
        extra = _EXTRAS.get(url.partition("://")[0])
        package = f"wdcmm-dask's `{extra}` extra" if extra else "the store's package"
        remedy = f"Install {package} on the client and the workers"
    return InputError(f"Cannot open {redacted(url)}: {redacted(error).rstrip('.')}. {remedy}.")
