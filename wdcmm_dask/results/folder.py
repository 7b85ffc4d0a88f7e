"""The layout of a result folder, and reading one."""

import json
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

from wdcmm_dask.edges.file import File
from wdcmm_dask.edges.parquet import read_parquet
from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.errors import InputError
from wdcmm_dask.report.findings import Findings
from wdcmm_dask.results.integrity import REMEDY, ChecksummedFile, check_run
from wdcmm_dask.results.parts import PartitionedTable, read_part
from wdcmm_dask.results.upgrade import has_links_file, upgrade
from wdcmm_dask.spec.results import FORMAT_VERSION
from wdcmm_dask.storage.place import Place

RUN_FILE, MEMBERSHIPS = "run.json", "memberships"
TABLE_FILES = COMMUNITIES_FILE, SWEEP_FILE = "communities.parquet", "sweep.parquet"
#: A result is whole without these files.
SAMPLE_FILE, REPORT_FILE = OPTIONAL_FILES = ("sample.parquet", "report.html")
#: These files belong to a result only if its run.json says so.
LINKS_FILE, TREE_FILE = SPECIAL_FILES = ("links.parquet", "tree.parquet")
#: This folder holds the writer's lock, and a staging folder for each result being written.
WORK = ".wdcmm"
OWN_NAMES = {RUN_FILE, MEMBERSHIPS, WORK, *TABLE_FILES, *OPTIONAL_FILES, *SPECIAL_FILES}
#: A part is named after its result, so that one result's reader can never get another's rows.
PART_NAME = re.compile(r"part-\d+-[0-9a-f]{12}\.parquet")


@dataclass(frozen=True, eq=False)
class Contents(Findings):
    memberships: PartitionedTable
    links: PartitionedTable
    #: The folder in which the result is stored, if any.
    folder: Place | None = None

    @property
    def parts(self) -> Parts:
        return [*self.memberships.parts, *self.links.parts]

    def fetch(self) -> "Contents":
        """Return a copy in this process, which outlives the cluster."""
        return replace(self, memberships=self.memberships.fetch(), links=self.links.fetch())


def read_run(folder: Place) -> dict[str, Any] | None:
    """Return the folder's run.json; None if it has none, or another program's."""
    try:
        run = json.loads((folder / RUN_FILE).read() or "null")
    except ValueError:
        return None
    is_ours = isinstance(run, dict) and {"format_version", "parts"} <= set(run)
    return run if is_ours else None


def special_files_of(run: dict[str, Any] | None) -> set[str]:
    has = (has_links_file(run), "levels" in run) if run else ()
    return set(compress(SPECIAL_FILES, has))


def staged_folders(root: Place) -> list[Place]:
    work = root / WORK
    return [work / name for name in work.names() if re.fullmatch("[0-9a-f]{12}", name)]


class Staged(NamedTuple):
    folder: Place
    run: dict[str, Any]
    #: False once the parts are in the result's folder, and this one is only kept as a spare.
    has_parts: bool


def find_finished(root: Place, folders: Sequence[Place]) -> Staged | None:
    """Return the newest of these staging folders that holds a whole result, if any does."""
    found = []
    for folder in folders:
        run = read_run(folder)
        if run and {*TABLE_FILES, *special_files_of(run)} <= set(folder.names()):
            parts = set(run["parts"])
            has_parts = parts <= set((folder / MEMBERSHIPS).names())
            if has_parts or parts <= set((root / MEMBERSHIPS).names()):
                found.append(Staged(folder, run, has_parts))
    return max(found, key=lambda staged: staged.has_parts, default=None)


def read_folder(location: Any) -> Contents:
    """Return the result in a folder, or else the one that an unfinished swap was putting there."""
    root, tries = Place.at(location), 3
    # A writer may replace the result meanwhile, which then fails its checks.
    while True:
        try:
            return replace(_read(root, root), folder=root)
        except InputError:
            if root.exists() and not (root.is_folder() or (root / RUN_FILE).exists()):
                raise InputError(
                    f"{root} is a file, and a result is a folder. Give the one that `detect --out` "
                    "named, and any edges after it."
                ) from None
            if staged := find_finished(root, staged_folders(root)):
                with suppress(InputError):
                    of_parts = staged.folder if staged.has_parts else root
                    return replace(_read(staged.folder, of_parts), folder=root)
            if not (tries := tries - 1):
                raise


def stored_parts(run: dict[str, Any], folder: Place, of_parts: Place) -> list[PartitionedTable]:
    """Return the memberships and the links, whose files are checked as they are read."""
    parts = [_checked_file(run, of_parts, f"{MEMBERSHIPS}/{name}") for name in run["parts"]]
    links = [_checked_file(run, folder, LINKS_FILE)]
    return [PartitionedTable(Runner(), each) for each in (parts, links)]


def _read(folder: Place, of_parts: Place) -> Contents:
    run = _read_checked_run(folder)
    communities, sweep = (read_part(_checked_file(run, folder, name)) for name in TABLE_FILES)
    memberships, links = stored_parts(run, folder, of_parts)
    if "files" not in run:
        _check_rows(run, "k", [folder / COMMUNITIES_FILE])
        _check_rows(run, "nodes", memberships.parts)
    tree = read_part(_checked_file(run, folder, TREE_FILE)) if "levels" in run else None
    sample, damage = None, None
    if SAMPLE_FILE in run.get("files", [SAMPLE_FILE]) and (folder / SAMPLE_FILE).exists():
        try:
            sample = read_part(_checked_file(run, folder, SAMPLE_FILE))
        except InputError as error:
            damage = error
    if read_run(folder) != run:
        raise InputError(f"{folder} is being replaced. Try again once its writer has finished.")
    if damage:
        warnings.warn(f"The plots of single nodes are left out. {damage}", stacklevel=5)
    return upgrade(Contents(run, communities, sweep, sample, memberships, links, tree=tree))


def _read_checked_run(folder: Place) -> dict[str, Any]:
    file = folder / RUN_FILE
    if (content := file.read()) is None:
        raise InputError(
            f"{folder} holds no finished result: it has no {RUN_FILE}. Give the folder that "
            "`detect --out` named; or after --window, one of the folders in it."
        )
    try:
        run = json.loads(content)
    except ValueError as error:
        raise InputError(f"{file} is damaged, and not JSON: {error}. {REMEDY}") from None
    if not isinstance(run, dict):
        raise InputError(f"{file} describes no result. Give the folder that --out named.")
    if (version := run.get("format_version", 1)) not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{file} has format version {version!r:.40}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade wdcmm-dask."
        )
    check_run(run, file)
    return run


def _checked_file(run: dict[str, Any], folder: Place, name: str) -> Place:
    file = folder / name
    if entry := run.get("files", {}).get(name):
        return ChecksummedFile.of(file, entry)
    # Without a record, the links that are read later must at least be those that are here now.
    if name == LINKS_FILE and (listed := file.info()):
        return File(file, listed, None).pinned().place
    return file


def _check_rows(run: dict[str, Any], field: str, files: Sequence[Place]) -> None:
    rows = [read_parquet(file, lambda reader: reader.metadata.num_rows) for file in files]
    if sum(rows) != run[field]:
        counts = ", ".join(f"{file} has {count:,}" for file, count in zip(files, rows, strict=True))
        raise InputError(
            f"The field {field!r} of {RUN_FILE} calls for {run[field]:,} rows, but {counts:.2000}. "
            f"{REMEDY}"
        )
