"""`detect_windows`: one run for each window of time, each a warm start from the one before."""

from __future__ import annotations

import inspect
import os
import warnings
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from wdcmm_dask import pipeline
from wdcmm_dask.api import detect
from wdcmm_dask.attributes.annotate import attach_attributes
from wdcmm_dask.detection import Detection, warning_category
from wdcmm_dask.edges.layers import names_among
from wdcmm_dask.edges.plan import plan_of_column
from wdcmm_dask.edges.times import Times, parse_span, times_of
from wdcmm_dask.engine.cluster import ClusterOptions
from wdcmm_dask.engine.runner import Runner
from wdcmm_dask.engine.session import Session
from wdcmm_dask.errors import InputError, ResultWarning
from wdcmm_dask.graph.build import load_graph
from wdcmm_dask.graph.graph import Graph
from wdcmm_dask.methods.method import method_of
from wdcmm_dask.progress.log import Progress
from wdcmm_dask.queries.history import history_table
from wdcmm_dask.queries.output import check_file, write_table
from wdcmm_dask.queries.request import Request
from wdcmm_dask.result import Result
from wdcmm_dask.results.folder import Contents, read_folder, read_run
from wdcmm_dask.results.join import graph_difference
from wdcmm_dask.results.parts import read_part
from wdcmm_dask.results.rerun import differing_options, without_attributes
from wdcmm_dask.spec.options import BY_INPUT, ReadOptions, flag, split_options
from wdcmm_dask.spec.wording import errors_in_python_words
from wdcmm_dask.storage.place import Place

if TYPE_CHECKING:
    from distributed import Client

HISTORY_FILE = "history.parquet"
_DAY, _MIDNIGHT = timedelta(days=1), datetime.min.time()
_EARLIER_ONES_STAY = " The windows before it are finished, and stay."


@errors_in_python_words()
def detect_windows(
    edges: Any,
    *,
    time: str,
    window: str | timedelta,
    step: str | timedelta | None = None,
    out: str | os.PathLike[str] | None = None,
    client: Client | None = None,
    **options: Any,
) -> dict[str, Result]:
    """Find the communities in each window of time, each a warm start from the one before.

    Parameters
    ----------
    edges
        Files or a table, as for `detect`.
    time
        The column or partition of times: timestamps, dates, ISO text, or Unix times.
    window, step
        The length of a window, as in "12h" or "7d", and the time from one's start to the next's.
        The step is the window unless given. The first window is counted from a midnight.
    out
        A folder for each window's result, and for `history.parquet`. A window that is there
        already, with the same edges and options, is kept. Any other needs `overwrite`.
    client, **options
        As for `detect`. `previous` and `warm_start` are for the first window.

    Returns
    -------
    dict
        The `Result` of each window, by its first instant: "2026-01-31", or "2026-01-31T120000".

    Warns
    -----
    ResultWarning
        For windows without rows, which are left out; and for each result's `warnings`.

    Examples
    --------
    >>> import wdcmm_dask as wd
    >>> edges, _ = wd.generate(nodes=600, k=3)
    >>> edges["day"] = [f"2026-01-0{1 + row % 2}" for row in range(len(edges))]
    >>> results = wd.detect_windows(edges, time="day", window="1d")
    >>> {name: result.k for name, result in results.items()}
    {'2026-01-01': 3, '2026-01-02': 3}
    """
    length = parse_span("window", window)
    stride = length if step is None else parse_span("step", step)
    if isinstance(edges, Graph):
        raise InputError("A Graph has no times. Give the files or the table that it was read from.")
    first = _parse_options(edges, options | {"out": out, "client": client})
    history = None if out is None else check_file(_join_path(out, HISTORY_FILE), overwrite=True)
    cluster = split_options(first.given, ReadOptions, ClusterOptions)[1]
    with Session(client, cluster) as session:
        if session.client:
            # All windows share one cluster, whose client takes the place of its options.
            options |= asdict(ClusterOptions(scratch=cluster.scratch)) | {"client": session.client}
        results = dict(_WindowRuns(first, str(time), length, stride, options, session).results())
    if history:
        runs = [each._contents for each in results.values()]
        write_table([history_table(runs, list(results))], history, as_csv=False)
        folder, (first_name, *_) = Place.at(out), results
        others = (name for name in sorted(folder.names()) if name[:10] >= first_name[:10])
        if stale := [name for name in others if name[0].isdigit() and name not in results]:
            _warn(
                f"{folder} also holds {', '.join(stale):.200}, which this run did not make. Remove "
                "them, if they are windows of an earlier one.",
                ResultWarning,
            )
    return results


@dataclass(frozen=True, eq=False)
class _WindowRuns:
    #: The options of a run on all rows. They are checked, but that run is never made.
    whole: Detection
    column: str
    length: timedelta
    step: timedelta
    options: dict[str, Any]
    session: Session

    def results(self) -> Iterator[tuple[str, Result]]:
        """Yield the name and the result of each window that has rows, in order of time."""
        layers, times = self._known_layers(), self._all_times()
        midnight = datetime.combine(times.first, _MIDNIGHT, times.first.tzinfo)
        start = times.first - (times.first - midnight) % min(self.step, self.length)
        previous, is_redone = None, False
        while start <= times.last:
            name, end = self._name(start), start + self.length
            try:
                job = self._job(name, [times.from_(start), times.before(end)], previous, layers)
                previous, is_new = self._load_or_run(name, job, is_redone)
            except InputError as error:
                if empty := self._count_empty_windows(times, start):
                    more = f", nor have the next {empty - 1:,}" if empty > 1 else ""
                    _warn(f"The window {name} has no rows{more}, and so no result.", ResultWarning)
                    start += empty * self.step
                    continue
                kept = _EARLIER_ONES_STAY if previous and self.whole.out else ""
                raise InputError(f"In the window {name}: {error}{kept}") from None
            is_redone |= is_new
            yield name, previous
            if end > times.last:
                return
            start += self.step

    def _name(self, start: datetime) -> str:
        has_time = self.step % _DAY or start.time() != _MIDNIGHT
        return f"{start:%Y-%m-%dT%H%M%S}" if has_time else f"{start:%Y-%m-%d}"

    def _count_empty_windows(self, times: Times, start: datetime) -> int:
        """Return how many windows from `start` on end before the next row."""
        later, end = self._times(times.from_(start)), start + self.length
        return (later.first - end) // self.step + 1 if later and later.first >= end else 0

    def _all_times(self) -> Times:
        if not (times := self._times()):
            raise InputError(
                f"No row has a time in {self.column!r}. Check --time and any --filter."
            )
        if times.missing and self.whole.reading.invalid != "drop":
            raise InputError(
                f"{times.missing:,} of the rows have no time in {self.column!r}, and would be in "
                "no window. Correct them, or leave them out with --invalid drop."
            )
        if times.per_second and times.last < datetime(1970, 1, 1) + self.length:
            raise InputError(
                f"As Unix times, all of {self.column!r} lies in the first window of 1970. If it "
                "counts days or weeks, store them as dates."
            )
        return times

    def _known_layers(self) -> tuple[str, ...]:
        """Return the layers with a given weight that some window has."""
        reading, names = self.whole.reading, list(self.whole.fitting.layer_weight)
        if not names or not reading.layer or reading.layer == BY_INPUT:
            return ()
        with self.session.job() as runner:
            plan = plan_of_column(self.whole.edges, "--layer", reading.layer, reading, runner)
            return tuple(set().union(*runner.collect(names_among, plan.chunks, names=names)))

    def _times(self, *filters: str) -> Times | None:
        reading = replace(self.whole.reading, filter=[*self.whole.reading.filter, *filters])
        with self.session.job() as runner:
            is_local = not (self.length % _DAY or self.step % _DAY)
            return times_of(self.whole.edges, self.column, reading, runner, is_local)

    def _job(
        self, name: str, filters: list[str], previous: Result | None, layers: tuple[str, ...]
    ) -> Detection:
        whole = self.whole
        options = self.options | {"filter": whole.reading.filter + filters}
        options["out"] = None if whole.out is None else _join_path(whole.out, name)
        options["previous"] = previous or options.get("previous") or ""
        if previous:
            # The paper's methods and opposed groups have no warm start, and only keep the numbers.
            has_warm_start = bool(method_of(whole.fitting.method).warm_stages)
            options["warm_start"] = has_warm_start and previous.structure == "assortative"
        job = _parse_options(whole.edges, options)
        job.fitting = replace(job.fitting, known_layers=layers)
        job.seeds = job.seeds and replace(job.seeds, may_be_absent=True)
        return job

    def _load_or_run(self, name: str, job: Detection, is_redone: bool) -> tuple[Result, bool]:
        """Return a window's result, and whether it is new."""
        progress = Progress(job.quiet)
        if job.out and read_run(Place.at(job.out)):
            stored = read_folder(job.out)
            difference = "an earlier window is new" if is_redone else self._compare(job, stored)
            if not difference:
                progress.say(f"The window {name} is finished already")
                return Result(stored), False
            if not job.overwrite:
                raise InputError(
                    f"{stored.folder} holds another result: {difference}. To replace it and the "
                    "later windows, give --overwrite."
                )
        progress.say(f"The window {name}")
        result = Result(pipeline.run(job))
        for message in result.warnings:
            _warn(f"In the window {name}: {message}", warning_category(message, result))
        if not job.out and not self.session.borrowed:
            result = Result(result._contents.fetch())
        return result, True

    def _compare(self, job: Detection, stored: Contents) -> str | None:
        """Return in words why a stored window is not this job's outcome; None if it is."""
        run, asked = stored.run, asdict(job.reading)
        changed = [name for name, value in asked.items() if run["options"].get(name) != value]
        changed += ["nodes"] * (bool(job.attributes) != ("attributes" in run))
        wanted = job.within and job.within.communities.tolist()
        changed += ["community"] * (wanted != run.get("within", {}).get("communities"))
        if changed := [*changed, *differing_options(job.fitting, run)]:
            return f"it differs in {', '.join(map(flag, changed))}"
        since = job.previous.run["lineages"]["next"] if job.previous else None
        if run["lineages"]["since"] != since:
            return "it follows another result"
        request = Request.of(stored, job.edges, None, {}, quiet=True)
        with self.session.job() as runner:
            if job.attributes and not _has_same_attributes(job, stored, runner):
                return "its names or descriptions differ"
            plan = request.plan(runner)
            if plan.fingerprint and plan.fingerprint == run["input"]["fingerprint"]:
                return None
            difference = graph_difference(load_graph(plan, request.reading, runner), stored)
            runner.release()
        return difference and f"the window's graph has changed, and {difference}"


def _has_same_attributes(job: Detection, stored: Contents, runner: Runner) -> bool:
    """Return whether the job's table of nodes gives the labels and descriptions that are stored."""
    bare = without_attributes(stored)
    fresh, parts, _ = attach_attributes(bare, job.attributes, job.reading, runner)
    old_parts = stored.memberships.map_on(runner, read_part)
    are_same = runner.collect(_is_same_in, parts, old_parts, name="label")
    runner.release()
    return all(are_same) and _is_same_in(fresh.communities, stored.communities, "description")


def _is_same_in(one: pa.Table, other: pa.Table, name: str) -> bool:
    if name not in one.column_names or name not in other.column_names:
        return name not in (*one.column_names, *other.column_names)
    return one[name].equals(other[name].cast(one[name].type))


def _parse_options(edges: Any, options: dict[str, Any]) -> Detection:
    bound = inspect.signature(detect).bind(edges, **options)
    bound.apply_defaults()
    return Detection(bound.arguments)


def _join_path(folder: str | os.PathLike[str], name: str) -> str:
    return f"{os.fspath(folder).rstrip('/')}/{name}"


def _warn(message: str, category: type[Warning]) -> None:
    warnings.warn(message, category, stacklevel=2)
