"""`history`: list the births, splits, merges and ends of communities along a chain of runs."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.arrow import as_numpy
from wdcmm_dask.errors import InputError
from wdcmm_dask.queries.outdated import check_current
from wdcmm_dask.report.findings import printable
from wdcmm_dask.results.folder import Contents
from wdcmm_dask.results.lineage import lineages_in
from wdcmm_dask.spec.results import TABLES

CONTINUE, BIRTH, SPLIT, MERGE, END = "continue", "birth", "split", "merge", "end"


def history_table(runs: Sequence[Contents], names: Sequence[str] | None = None) -> pa.Table:
    if not runs:
        raise InputError("No result was given. Name the folders of a chain of --previous runs.")
    for each in runs:
        check_current(each, "the lineages of its communities")
    names, marks = names or _run_names(runs), [each.run["lineages"] for each in runs]
    chains = [mark["chain"] for mark in marks]
    order = sorted(range(len(runs)), key=lambda at: (chains.index(chains[at]), marks[at]["next"]))
    tables = []
    for before, at in zip([None, *order], order, strict=False):
        if before is not None and marks[at] == marks[before]:
            raise InputError(f"{names[before]} and {names[at]} are the same run. Give it once.")
        if before is not None and marks[at]["since"] != marks[before]["next"]:
            raise InputError(
                f"{names[at]} was not made with {names[before]} as its previous result, so the "
                "splits and merges between them are not known. Give the runs of one chain, with "
                "none missing. If a run was done again, do the later ones again too."
            )
        tables.append(_event_rows(names[at], runs[at], None if before is None else runs[before]))
    return pa.concat_tables(tables)


def format_history(history: pa.Table) -> str:
    """Return a line for each run, with the number of communities that had each event."""
    groups = history.group_by(["run", "event"], use_threads=False).aggregate([([], "count_all")])
    counts = {(row["run"], row["event"]): row["count_all"] for row in groups.to_pylist()}
    runs, events = history["run"].unique().to_pylist(), (CONTINUE, BIRTH, SPLIT, MERGE, END)
    width = max(3, *(len(printable(run)) for run in runs))
    lines = ["run".ljust(width) + "".join(f"{event:>10}" for event in events)]
    for run in runs:
        cells = (f"{counts.get((run, event), 0):>10,}" for event in events)
        lines.append(printable(run).ljust(width) + "".join(cells))
    return "\n".join(lines)


def _run_names(runs: Sequence[Contents]) -> list[str]:
    """Return the folders' names, with as many parent folders as it takes to tell them apart."""
    steps = [
        str(each.folder).rstrip("/").split("/") if each.folder else [str(at)]
        for at, each in enumerate(runs)
    ]
    different, depth = len(set(map(tuple, steps))), 1
    while len({tuple(each[-depth:]) for each in steps}) < different:
        depth += 1
    return ["/".join(each[-depth:]) for each in steps]


def _event_rows(name: str, now: Contents, before: Contents | None) -> pa.Table:
    lineages, report = lineages_in(now.communities), now.run["previous"] or {}
    events, parents = np.full(len(lineages), CONTINUE, object), now.communities["parents"]
    if before is None:
        events[lineages >= (now.run["lineages"]["since"] or 0)], ended = BIRTH, lineages[:0]
    else:
        olds = lineages_in(before.communities)
        events[~np.isin(lineages, olds)], ended = BIRTH, np.setdiff1d(olds[olds >= 0], lineages)
    has_parents = as_numpy(pc.list_value_length(parents)) > 0
    events[has_parents] = SPLIT
    events[[whole for whole, _ in report.get("merged", ()) if has_parents[whole]]] = MERGE

    used = np.flatnonzero(lineages >= 0)
    numbers = np.append(used, np.full(len(ended), -1))
    none = pa.array([[]] * len(ended), parents.type)
    columns = [
        pa.repeat(name, len(numbers)),
        pa.array(np.append(lineages[used], ended)),
        pa.array(numbers, pa.int32(), mask=numbers < 0),
        pa.array(np.append(as_numpy(now.communities["members"]), 0)[numbers]),
        pa.array(np.append(events, END)[numbers], pa.string()),
        pa.chunked_array([*parents.take(used).chunks, none]).cast(pa.list_(pa.int64())),
    ]
    return pa.Table.from_arrays(columns, list(TABLES["history"]))
