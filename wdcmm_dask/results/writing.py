"""Writing a result so that no reader gets a mixture, and no crash loses the one before.

1. Under a lock, the whole result is written to a staging folder, run.json last.
2. The swap: the old run.json is removed, the files are copied into place, run.json last.
3. The staging folder is removed, run.json first.

So there is always a run.json with all of its files. A job that finds a finished staging folder
completes the swap, whose steps can all be repeated.
"""

import io
import time
import uuid
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, BinaryIO

from wdcmm_dask.edges.parquet import encode_parquet, write_parquet
from wdcmm_dask.errors import InputError
from wdcmm_dask.report.page import as_page
from wdcmm_dask.results.folder import (
    LINKS_FILE,
    MEMBERSHIPS,
    OPTIONAL_FILES,
    PART_NAME,
    REPORT_FILE,
    RUN_FILE,
    SAMPLE_FILE,
    TABLE_FILES,
    WORK,
    Contents,
    has_links,
    read_folder,
    read_run,
    run_as_json,
    staged_folders,
)
from wdcmm_dask.results.parts import Held, read_part
from wdcmm_dask.storage.lock import Lock
from wdcmm_dask.storage.place import Place

_STALE_LINKS = "stale-links"


def check_destination(out: Any, overwrite: bool, links: bool) -> None:
    """Before any work: complete a swap that was cut short, and refuse a folder that will not do."""
    root = Place.at(out)
    root.check_writable("--out")
    if any(map(read_run, staged_folders(root))):
        with Lock(root / WORK) as lock:
            _recover(root, lock)
        (root / WORK).remove_if_empty()
    _check_free(root, overwrite, links)


def write_folder(contents: Contents, out: Any, overwrite: bool, report: bool) -> None:
    root = Place.at(out)
    existed = root.exists()
    try:
        with Lock(root / WORK) as lock:
            _recover(root, lock)
            _check_free(root, overwrite, links=contents.links is not None)
            staged = root / WORK / uuid.uuid4().hex[:12]
            try:
                _stage(contents, staged, lock, report)
            except BaseException:
                with suppress(OSError):
                    _discard(staged)
                raise
            _recover(root, lock)
    finally:
        (root / WORK).remove_if_empty()
        if not existed:
            root.remove_if_empty()


def write_report(folder: Any) -> Place:
    page = as_page(read_folder(folder))
    (file := Place.at(folder) / REPORT_FILE).write(page.encode())
    return file


def _check_free(root: Place, overwrite: bool, links: bool) -> None:
    run = read_run(root)
    if run is not None and not overwrite:
        raise InputError(
            f"{root} already holds a result. Use another --out, or --overwrite; in Python, "
            "overwrite=True."
        )
    # Beside a result that has no links, a file of that name is the user's.
    needed = {LINKS_FILE} if links and not has_links(run) else set()
    if run is None:
        needed |= {RUN_FILE, MEMBERSHIPS, *TABLE_FILES, *OPTIONAL_FILES}
    taken = sorted(needed & set(root.names()))
    # Another job may be in the middle of its swap; the check is made again under the lock.
    if taken and not any(map(read_run, staged_folders(root))) and read_run(root) == run:
        raise InputError(
            f"{root} holds {taken[0]}, which is not part of a result and will not be replaced. "
            "Move it, or use another --out."
        )


def _stage(contents: Contents, staged: Place, lock: Lock, report: bool) -> None:
    began = time.perf_counter()
    (staged / MEMBERSHIPS).make_folder()
    parts = [f"part-{at:05}-{staged.name}.parquet" for at in range(len(contents.memberships.parts))]
    _write_parts(contents.memberships, staged / MEMBERSHIPS, parts)
    if contents.links is not None:
        _write_parts(contents.links, staged, [LINKS_FILE])
    tables = contents.communities, contents.sweep, contents.sample
    for name, table in zip([*TABLE_FILES, SAMPLE_FILE], tables, strict=True):
        if table is not None:
            (staged / name).write(encode_parquet(table, "community"))
    seconds = contents.run["seconds"] | {"write": round(time.perf_counter() - began, 3)}
    if report:
        began = time.perf_counter()
        (staged / REPORT_FILE).write(as_page(contents).encode())
        seconds["report"] = round(time.perf_counter() - began, 3)
    lock.check()
    (staged / RUN_FILE).write(
        run_as_json(contents.run | {"seconds": seconds, "parts": parts}).encode()
    )


def _recover(root: Place, lock: Lock) -> None:
    """Swap a finished staging folder in, and discard any other."""
    for staged in staged_folders(root):
        run = read_run(staged)
        if run is not None and run != read_run(root):
            _swap(root, staged, run["parts"], lock)
        lock.check()
        _discard(staged)


def _swap(root: Place, staged: Place, parts: list[str], lock: Lock) -> None:
    lock.check()
    if has_links(read_run(root)):
        # Once run.json is gone, nothing else would say that the file is ours to remove.
        (staged / _STALE_LINKS).write(b"")
    (root / RUN_FILE).remove()
    if (staged / _STALE_LINKS).exists():
        (root / LINKS_FILE).remove()
    (root / MEMBERSHIPS).make_folder()
    for name in (root / MEMBERSHIPS).names():
        if PART_NAME.fullmatch(name) and name not in parts:
            (root / MEMBERSHIPS / name).remove()
    optional = {*OPTIONAL_FILES, LINKS_FILE} & set(staged.names())
    for name in set(OPTIONAL_FILES) - optional:
        (root / name).remove()
    files = [*(f"{MEMBERSHIPS}/{part}" for part in parts), *TABLE_FILES, *sorted(optional)]
    for name in [*files, RUN_FILE]:
        lock.check()
        (root / name).copy_from(staged / name)


def _discard(staged: Place) -> None:
    (staged / RUN_FILE).remove()
    staged.remove()


def _write_parts(table: Held, folder: Place, names: list[str]) -> None:
    """A file for each part, or one for all."""
    runner, parts = table.open()
    contents = [[part] for part in parts] if len(names) > 1 else [runner.one_by_one(parts)]
    outcomes = runner.map(_write_part, contents, names, folder=folder)
    for name, outcome in zip(names, outcomes, strict=True):
        if (unwritten := runner.gather(outcome)) is not None:
            (folder / name).write(unwritten)


def _write_part(parts: Iterable[Any], name: str, folder: Place) -> bytes | None:
    """Write a file, or hand it back if the folder is on a disk that this worker cannot use."""

    def produce(sink: BinaryIO) -> None:
        write_parquet(map(read_part, parts), sink, "community")

    try:
        (folder / name).stream(produce)
    except (FileNotFoundError, PermissionError):
        if not folder.is_local:
            raise
        produce(sink := io.BytesIO())
        return sink.getvalue()
    return None
