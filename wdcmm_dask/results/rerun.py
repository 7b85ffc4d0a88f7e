"""Handle a run that is repeated into the folder that holds its first outcome."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pyarrow as pa

from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.graph import LoadedGraph
from wdcmm_dask.methods.method import changed_options
from wdcmm_dask.results.folder import Contents, read_folder
from wdcmm_dask.results.join import Joined, graph_difference, join
from wdcmm_dask.results.lineage import is_redone
from wdcmm_dask.results.parts import LazyPart, read_part
from wdcmm_dask.spec.options import FitOptions, flag
from wdcmm_dask.spec.results import TYPICAL_LABELS
from wdcmm_dask.storage.place import Place

_ATTRIBUTE_COLUMNS = {"label", "description", *TYPICAL_LABELS.values()}


def repeated_result(
    graph: LoadedGraph, options: FitOptions, previous: Contents, warm_start: bool, out: Any
) -> Contents | None:
    """Return `previous`, less its attributes, if it is this very run's outcome and lies in `out`.

    The result before it is gone, so its record of changes could not be made again.
    """
    run, folder = previous.run, previous.folder
    if not (folder and "lineages" in run and str(folder.resolved) == str(Place.at(out).resolved)):
        return None
    # Another filter chooses another day, even if that has the same edges.
    if run["options"]["filter"] != graph.options.filter or graph_difference(graph, previous):
        return None
    changed = differing_options(options, run)
    if not warm_start and (run["previous"] or {}).get("warm_start"):
        changed.append("warm_start")
    if not changed:
        return without_attributes(previous)
    if not run["previous"]:
        return None
    raise InputError(
        f"{folder} holds a run of these very edges, which differs in "
        f"{', '.join(map(flag, changed))}. To replace it would erase its record of what changed "
        "since the run before. Give that earlier run as --previous, or use another --out."
    )


def differing_options(options: FitOptions, run: Mapping[str, Any]) -> list[str]:
    """Return the names of the fit's options that a stored run had otherwise."""
    others = {
        "transform": options.transform != run["options"]["transform"],
        "confidence": options.confidence != run["options"].get("confidence", False),
    }
    return [*changed_options(options, run), *filter(others.get, others)]


def join_replaced(graph: LoadedGraph, previous: Contents | None, out: Any) -> Joined | None:
    """Join the result in `out` to the graph, if this run takes its place in the chain."""
    # A folder that is empty, damaged or of another graph has no lineages to keep.
    with suppress(InputError):
        replaced = read_folder(out)
        kinds = replaced.communities["corner"].type, graph.nodes.kind
        is_binary = {"binary" in str(kind) for kind in kinds}
        is_alike = replaced.sides == graph.options.sides and len(is_binary) == 1
        if is_alike and is_redone(replaced.run, previous.run if previous else None):
            runner = graph.matrix.runner
            if all(runner.gather(replaced.memberships.map_on(runner, _is_readable))):
                return join(graph, replaced, warm_start=False)
    return None


def _is_readable(part: Place) -> bool:
    try:
        read_part(part, ["community"])
    except InputError:
        return False
    return True


def without_attributes(result: Contents) -> Contents:
    if "attributes" not in result.run:
        return replace(result, run=dict(result.run))
    parts = [LazyPart([part], _drop_attributes) for part in result.memberships.parts]
    tables = {name: getattr(result, name) for name in ("communities", "tree", "sample")}
    return replace(
        result,
        run={name: value for name, value in result.run.items() if name != "attributes"},
        memberships=replace(result.memberships, parts=parts),
        **{name: _drop_attributes(table) for name, table in tables.items() if table is not None},
    )


def _drop_attributes(part: Any) -> pa.Table:
    table = read_part(part)
    return table.drop_columns(list(_ATTRIBUTE_COLUMNS.intersection(table.column_names)))
