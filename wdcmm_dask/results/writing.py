"""Write a result so that no reader gets a mixture, and no crash loses the one before.

1. Under a lock, the whole result is written to a staging folder, run.json last.
2. The swap: the old run.json is removed, the files are copied into place, run.json last.
3. The staging folder is removed, run.json first.

So there is always a run.json with all of its files. A job that finds a finished staging folder
completes the swap, whose steps can all be repeated. Files whose names all results share are changed
only through the lock's fence.
"""

import io
import json
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, BinaryIO

from wdcmm_dask.edges.parquet import encode_parquet, write_parquet
from wdcmm_dask.errors import InputError
from wdcmm_dask.results.explorer_data import render_page
from wdcmm_dask.results.folder import (
    LINKS_FILE,
    MEMBERSHIPS,
    OPTIONAL_FILES,
    PART_NAME,
    REPORT_FILE,
    RUN_FILE,
    SAMPLE_FILE,
    SPECIAL_FILES,
    TABLE_FILES,
    TREE_FILE,
    WORK,
    Contents,
    Staged,
    find_finished,
    read_run,
    special_files_of,
    staged_folders,
    stored_parts,
)
from wdcmm_dask.results.integrity import ChecksumWriter, Entry, add_checksums, entry_of
from wdcmm_dask.results.parts import PartitionedTable, read_part
from wdcmm_dask.storage.lock import Lock, LockLost
from wdcmm_dask.storage.place import Place

#: This mark in a staging folder says that the result which it replaces had a tree.
_STALE_TREE = "stale-tree"
#: Spark gives a folder of parts the suffix .parquet, so that one is not among these.
_FILE_SUFFIXES = (".csv", ".tsv", ".txt", ".json", ".html", ".xlsx", ".gexf", ".graphml", ".gz")


def check_folder_name(folder: Place) -> None:
    """Refuse to make a folder whose name promises a file."""
    if folder.name.lower().endswith(_FILE_SUFFIXES) and not folder.exists():
        raise InputError(
            f"{folder} is named like a file, but would be a folder of Parquet files. Leave its "
            "suffix out."
        )


def check_destination(out: Any, overwrite: bool, special: set[str]) -> None:
    """Before any work: complete a swap that was cut short, and refuse a folder that will not do."""
    check_folder_name(root := Place.at(out))
    root.check_writable("--out")
    if any(map(read_run, staged_folders(root))):
        with _lock_folder(root):
            pass
    _check_free(root, overwrite, special)


def write_folder(contents: Contents, out: Any, overwrite: bool, report: bool) -> Contents:
    """Write a result folder, and return the same contents with their rows in its files."""
    root = Place.at(out)
    with _lock_folder(root) as lock:
        _check_free(root, overwrite, special_files_of(contents.run))
        staged = root / WORK / uuid.uuid4().hex[:12]
        try:
            run = _stage(contents, staged, lock, report)
            _recover(root, lock)
        except BaseException:
            # A finished staging folder stays, so that the next job can put it in place.
            with suppress(OSError):
                if not find_finished(root, [staged]):
                    _discard(staged)
            raise
    memberships, links = stored_parts(run, root, root)
    return replace(contents, run=run, memberships=memberships, links=links, folder=root)


def replace_report(folder: Any, run: dict[str, Any], page: str) -> Place | None:
    """Write report.html and return it; None if the folder no longer holds this `run`."""
    with _lock_folder(root := Place.at(folder)) as lock:
        if (read_run(root) or {}).get("parts") != run["parts"]:
            return None
        lock.fence.write(root / REPORT_FILE, page.encode())
    return root / REPORT_FILE


@contextmanager
def _lock_folder(root: Place) -> Iterator[Lock]:
    """Hold the folder's lock, after completing any swap that an earlier job left unfinished."""
    existed, lock = root.exists(), Lock(root / WORK)
    try:
        with lock:
            _recover(root, lock)
            yield lock
    except LockLost:
        if not lock.fence.is_tight:
            # This job's last change may have come late.
            with Lock(root / WORK) as again:
                _recover(root, again)
        raise
    finally:
        (root / WORK).remove_if_empty()
        if not existed:
            root.remove_if_empty()


def _check_free(root: Place, overwrite: bool, special: set[str]) -> None:
    run = read_run(root)
    if run is not None and not overwrite:
        raise InputError(f"{root} already holds a result. Use another --out, or --overwrite.")
    # Beside a result that has no such file, one of that name is the user's.
    needed = {LINKS_FILE, *special} - special_files_of(run)
    if run is None:
        needed |= {RUN_FILE, MEMBERSHIPS, *TABLE_FILES, *OPTIONAL_FILES}
    taken = sorted(needed & set(root.names()))
    # Another job may be in the middle of its swap; the check is made again under the lock.
    if taken and not any(map(read_run, staged_folders(root))) and read_run(root) == run:
        raise InputError(
            f"{root} holds {taken[0]}, which is not part of a result and will not be replaced. "
            "Move it, or use another --out."
        )


def _stage(contents: Contents, staged: Place, lock: Lock, report: bool) -> dict[str, Any]:
    began = time.perf_counter()
    (staged / MEMBERSHIPS).make_folder()
    parts = [f"part-{at:05}-{staged.name}.parquet" for at in range(len(contents.memberships.parts))]
    files = write_parts(contents.memberships, staged, [f"{MEMBERSHIPS}/{each}" for each in parts])
    files |= write_parts(contents.links, staged, [LINKS_FILE])
    tables = contents.communities, contents.sweep, contents.sample, contents.tree
    for name, table in zip([*TABLE_FILES, SAMPLE_FILE, TREE_FILE], tables, strict=True):
        if table is not None:
            (staged / name).write(content := encode_parquet(table, "community"))
            files[name] = entry_of(content)
    seconds = contents.run["seconds"] | {"write": round(time.perf_counter() - began, 3)}
    if report:
        began = time.perf_counter()
        (staged / REPORT_FILE).write(render_page(contents).encode())
        seconds["report"] = round(time.perf_counter() - began, 3)
    run = add_checksums(contents.run | {"seconds": seconds, "parts": parts}, files)
    text = json.dumps(run, indent=2, allow_nan=False) + "\n"
    lock.fence.write(staged / RUN_FILE, text.encode())
    return json.loads(text)


def _recover(root: Place, lock: Lock) -> None:
    """Swap a finished staging folder in, and discard any other."""
    folders = staged_folders(root)
    newest = find_finished(root, folders)
    # If the lock is still ours, none of these folders is a later writer's.
    lock.check()
    for folder in folders:
        if newest is None or folder != newest.folder:
            _discard(folder)
    if newest is None:
        return
    if not _is_in_place(root, newest):
        _swap(root, newest, lock)
    if lock.fence.has_stragglers:
        (newest.folder / MEMBERSHIPS).remove()
    else:
        lock.check()
        _discard(newest.folder)


def _is_in_place(root: Place, staged: Staged) -> bool:
    run, report = staged.run, (staged.folder / REPORT_FILE).read()
    if report and report != (root / REPORT_FILE).read():
        return False
    if read_run(root) != run or _parts_in(root) != set(run["parts"]):
        return False
    # A stalled writer's late change may have brought back a file that this result removed.
    names = set(staged.folder.names())
    if _STALE_TREE in names and TREE_FILE not in names and (root / TREE_FILE).exists():
        return False
    shared = {name: entry for name, entry in run.get("files", {}).items() if "/" not in name}
    return all(entry_of((root / name).read() or b"") == shared[name] for name in shared)


def _parts_in(root: Place) -> set[str]:
    return set(filter(PART_NAME.fullmatch, (root / MEMBERSHIPS).names()))


def _swap(root: Place, staged: Staged, lock: Lock) -> None:
    folder, parts, fence = staged.folder, staged.run["parts"], lock.fence
    if TREE_FILE in special_files_of(read_run(root)):
        # Once run.json is gone, nothing else would say that the file is ours to remove.
        (folder / _STALE_TREE).write(b"")
    names, old_parts = set(folder.names()), _parts_in(root) - set(parts)
    # If the lock is still ours, none of the old parts is a later result's.
    lock.check()
    fence.remove(root / RUN_FILE, is_unique=True)
    (root / MEMBERSHIPS).make_folder()
    for name in old_parts:
        (root / MEMBERSHIPS / name).remove()
    for name in (*OPTIONAL_FILES, *SPECIAL_FILES):
        if name in names:
            fence.copy(folder / name, root / name)
        elif name in OPTIONAL_FILES or (name == TREE_FILE and _STALE_TREE in names):
            fence.remove(root / name)
    new_parts = [f"{MEMBERSHIPS}/{part}" for part in parts] if staged.has_parts else []
    for name in (*new_parts, *TABLE_FILES, RUN_FILE):
        fence.copy(folder / name, root / name)


def _discard(staged: Place) -> None:
    (staged / RUN_FILE).remove()
    staged.remove()


def write_parts(table: PartitionedTable, folder: Place, names: list[str]) -> dict[str, Entry]:
    """Write a file for each part, or one for all, and return their sizes and checksums."""
    runner, parts = table.runner, table.parts
    contents = [[part] for part in parts] if len(names) > 1 else [parts]
    outcomes, entries = runner.map(_write_part, contents, names, folder=folder), {}
    for name, outcome in zip(names, outcomes, strict=True):
        entries[name], unwritten = runner.gather(outcome)
        if unwritten is not None:
            (folder / name).write(unwritten)
    return entries


def _write_part(parts: Iterable[Any], name: str, folder: Place) -> tuple[Entry, bytes | None]:
    """Write a file, or hand it back if the folder is on a disk that this worker cannot use."""
    entry: Entry = {}

    def produce(sink: BinaryIO) -> None:
        write_parquet(map(read_part, parts), recording := ChecksumWriter(sink), "community")
        entry.update(recording.entry)

    try:
        (folder / name).stream(produce)
    except (FileNotFoundError, PermissionError):
        if not folder.is_local:
            raise
        produce(sink := io.BytesIO())
        return entry, sink.getvalue()
    return entry, None
