"""Writing and reading a result folder."""

import json
import time
import uuid
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from fsspec.implementations.local import LocalFileSystem

from wdcmm_dask.edges.files import File, absolute, open_store, without_credentials
from wdcmm_dask.errors import InputError
from wdcmm_dask.results.parts import MembershipParts, StoredParts, read_part, read_table
from wdcmm_dask.schema import FORMAT_VERSION

RUN_FILE = "run.json"
_OURS = (RUN_FILE, "memberships", "communities.parquet", "sweep.parquet")


@dataclass(frozen=True, eq=False)
class Contents:
    run: dict[str, Any]
    communities: pa.Table
    sweep: pa.Table
    memberships: MembershipParts


def check_destination(out: Any, overwrite: bool) -> None:
    """Refuse a folder that cannot take a result, before any work is done."""
    location = absolute(out)
    store, root = open_store(location)
    shown = without_credentials(location)
    if store.isfile(root):
        raise InputError(f"{shown} is a file. Give --out a folder.")
    taken = [name for name in _OURS if store.exists(f"{root}/{name}")]
    if taken and RUN_FILE not in taken:
        raise InputError(
            f"{shown} holds {taken[0]}, but no result. Move that, or use another --out."
        )
    if taken and not overwrite:
        raise InputError(f"{shown} already holds a result. Use another --out, or --overwrite.")


def write_folder(contents: Contents, out: Any, overwrite: bool) -> dict[str, Any]:
    """Write beside the destination, then move in with run.json last. Returns what that holds."""
    began = time.perf_counter()
    check_destination(out, overwrite)
    store, root = open_store(absolute(out))
    staging = f"{root}/.wdcmm-{uuid.uuid4().hex}"
    existed = store.exists(root)
    try:
        store.makedirs(f"{staging}/memberships")
    except OSError as error:
        raise InputError(f"Cannot write to {root}: {error}. Use another --out.") from error
    try:
        _write_memberships(contents.memberships, store, f"{staging}/memberships")
        store.pipe_file(f"{staging}/communities.parquet", _encode(contents.communities))
        store.pipe_file(f"{staging}/sweep.parquet", _encode(contents.sweep))
        seconds = contents.run["seconds"] | {"write": round(time.perf_counter() - began, 3)}
        run = contents.run | {"seconds": seconds}
        store.pipe_file(f"{staging}/{RUN_FILE}", run_as_json(run).encode())
    except BaseException:
        store.rm(staging if existed else root, recursive=True)
        raise
    for name in _OURS:
        if store.exists(f"{root}/{name}"):
            store.mv(f"{root}/{name}", f"{staging}/old-{name}", recursive=True)
    for name in reversed(_OURS):
        store.mv(f"{staging}/{name}", f"{root}/{name}", recursive=True)
    if store.exists(staging):
        store.rm(staging, recursive=True)
    return run


def read_folder(folder: Any) -> Contents:
    location = absolute(folder)
    store, root = open_store(location)
    shown = without_credentials(location)
    try:
        run = json.loads(store.cat_file(f"{root}/{RUN_FILE}"))
        version = run["format_version"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{shown} holds no finished result: its {RUN_FILE} is missing or unreadable. "
            "Give the folder that --out named."
        ) from error
    if version != FORMAT_VERSION:
        raise InputError(
            f"{shown} has format version {version}, and this release reads version "
            f"{FORMAT_VERSION}. Upgrade wdcmm-dask."
        )
    return Contents(
        run,
        read_table(File(store, f"{root}/communities.parquet", 0)),
        read_table(File(store, f"{root}/sweep.parquet", 0)),
        StoredParts([File(store, path, 0) for path in sorted(store.find(f"{root}/memberships"))]),
    )


def run_as_json(run: dict[str, Any]) -> str:
    return json.dumps(run, indent=2, allow_nan=False) + "\n"


def _write_memberships(memberships: MembershipParts, store: Any, folder: str) -> None:
    runner, parts = memberships.open()
    paths = [f"{folder}/part-{number:05}.parquet" for number in range(len(parts))]
    for path, unwritten in zip(
        paths, runner.map(_write_part, parts, paths, store=store), strict=True
    ):
        if (encoded := runner.gather(unwritten)) is not None:
            store.pipe_file(path, encoded)


def _write_part(part: Any, path: str, store: Any) -> bytes | None:
    """Write a part, or hand it back if the folder is on a disk that this worker cannot see."""
    encoded = _encode(read_part(part))
    if isinstance(store, LocalFileSystem) and not store.isdir(path.rpartition("/")[0]):
        return encoded
    store.pipe_file(path, encoded)
    return None


def _encode(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(
        table, sink, use_dictionary=["community"], write_statistics=["node", "community"]
    )
    return sink.getvalue().to_pybytes()
