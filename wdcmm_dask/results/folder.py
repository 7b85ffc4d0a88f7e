"""The layout of a result folder, and reading one."""

import json
import re
from dataclasses import dataclass, replace
from typing import Any

from wdcmm_dask.engine.cluster_runner import ClusterRunner
from wdcmm_dask.engine.runner import InlineRunner, Parts
from wdcmm_dask.errors import InputError
from wdcmm_dask.report.findings import Findings
from wdcmm_dask.results.parts import Held, read_part
from wdcmm_dask.spec.results import FORMAT_VERSIONS
from wdcmm_dask.storage.place import Place

RUN_FILE, MEMBERSHIPS = "run.json", "memberships"
TABLE_FILES = ("communities.parquet", "sweep.parquet")
#: A result is whole without these.
SAMPLE_FILE, REPORT_FILE = OPTIONAL_FILES = ("sample.parquet", "report.html")
#: Only a result with many communities has this.
LINKS_FILE = "links.parquet"
#: Holds the writer's lock, and a folder for each result that is not yet in its place.
WORK = ".wdcmm"
#: A part is named after its result, so that one result's reader can never get another's rows.
PART_NAME = re.compile(r"part-\d+-[0-9a-f]{12}\.parquet")


@dataclass(frozen=True, eq=False)
class Contents(Findings):
    memberships: Held
    links: Held | None = None

    @property
    def on_workers(self) -> Parts:
        held = (each for each in (self.memberships, self.links) if each)
        return [
            part for each in held if isinstance(each.runner, ClusterRunner) for part in each.parts
        ]

    def fetched(self) -> "Contents":
        """The same in this process, to outlive its cluster."""
        links = self.links and self.links.fetched()
        return replace(self, memberships=self.memberships.fetched(), links=links)


def read_run(folder: Place) -> dict[str, Any] | None:
    """The folder's run.json, if it has one of ours."""
    try:
        run = json.loads((folder / RUN_FILE).read() or "null")
    except ValueError:
        return None
    return run if isinstance(run, dict) and {"format_version", "parts"} <= set(run) else None


def has_links(run: dict[str, Any] | None) -> bool:
    return run is not None and "group_links" in run


def staged_folders(root: Place) -> list[Place]:
    work = root / WORK
    return [work / name for name in work.names() if re.fullmatch("[0-9a-f]{12}", name)]


def read_folder(location: Any) -> Contents:
    root = Place.at(location)
    failure = InputError(f"{root} holds no finished result. Give the folder that --out named.")
    # A writer may replace the result meanwhile; it removes run.json first, which gives it away.
    for _ in range(4):
        folder, run = _whole_result(root)
        if run is None:
            continue
        if run["format_version"] not in FORMAT_VERSIONS:
            raise InputError(
                f"{root} has format version {run['format_version']}, and this release reads "
                f"up to {FORMAT_VERSIONS[-1]}. Upgrade wdcmm-dask."
            )
        try:
            communities, sweep = (read_part(folder / name) for name in TABLE_FILES)
            sample = read_part(folder / SAMPLE_FILE) if (folder / SAMPLE_FILE).exists() else None
        except InputError as error:
            failure = error
            continue
        if read_run(folder) == run:
            parts = [folder / MEMBERSHIPS / name for name in run["parts"]]
            links = Held(InlineRunner(), [folder / LINKS_FILE]) if has_links(run) else None
            return Contents(run, communities, sweep, sample, Held(InlineRunner(), parts), links)
    raise failure


def run_as_json(run: dict[str, Any]) -> str:
    return json.dumps(run, indent=2, allow_nan=False) + "\n"


def _whole_result(root: Place) -> tuple[Place, dict[str, Any] | None]:
    """The result in its place, or else the one that an unfinished swap was putting there."""
    if (run := read_run(root)) is None:
        for staged in staged_folders(root):
            if (run := read_run(staged)) is not None:
                return staged, run
    return root, run
