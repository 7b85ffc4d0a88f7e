"""`export`: write a result in a form that another tool reads."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.arrow import as_arrow, as_numpy
from wdcmm_dask.attributes.annotate import attach_attributes
from wdcmm_dask.engine.runner import Parts, Runner, identity
from wdcmm_dask.errors import InputError
from wdcmm_dask.queries import delta_export, graph_export
from wdcmm_dask.queries.output import check_file, format_of, write_table
from wdcmm_dask.queries.request import Request
from wdcmm_dask.results.folder import Contents
from wdcmm_dask.results.join import graph_difference
from wdcmm_dask.results.parts import list_values
from wdcmm_dask.spec.options import CHOICES, AttributeOptions, check_choice
from wdcmm_dask.storage.place import Place

_GRAPHS = "gexf", "graphml"


def export(
    result: Contents,
    request: Request,
    out: Any,
    form: str | None,
    run: str | None,
    overwrite: bool,
    attributes: AttributeOptions | None,
) -> list[str]:
    """Write the export, and return the result's warnings and its own."""
    if not (form := form or format_of(Place.at(out))):
        raise InputError(f"Give --format, as one of: {', '.join(CHOICES['format'])}.")
    check_choice("format", form)
    if request.edges is not None and form not in _GRAPHS:
        raise InputError(f"--edges is for a graph file, and {form} is a table. Leave it out.")
    name = None if form in _GRAPHS else _run_name(result, run, form)
    if form == "delta":
        target = delta_export.check_table(out)
    else:
        format_of(target := check_file(out, overwrite), form)
    with request.runner() as runner:
        result, parts, found = attach_attributes(result, attributes, request.reading, runner)
        warnings = list(result.run["warnings"])
        if name is not None:
            tables = _fetch_tables(result, parts, name, runner)
            if form == "delta":
                delta_export.write(tables, target, name, overwrite)
            else:
                warnings += write_table(tables, target, as_csv=form == "csv")
        elif request.edges is None:
            graph_export.write_communities(result, target, form)
        else:
            graph = request.load(runner)
            if difference := graph_difference(graph, result):
                raise InputError(
                    f"--edges is not the graph that the result was made from: {difference}. Give "
                    "the run's own edges, and read them as it did."
                )
            graph_export.write_nodes(result, parts, found, graph, target, form)
            warnings += graph.warnings
    return list(dict.fromkeys(warnings))


def _run_name(result: Contents, given: Any, form: str) -> str:
    if name := str(given) if given is not None else result.folder and result.folder.resolved.name:
        return name
    if form == "delta":
        raise InputError("A Delta table keeps its rows apart by their run. Name that, with --run.")
    return "result"


def _fetch_tables(result: Contents, parts: Parts, name: str, runner: Runner) -> Iterator[pa.Table]:
    """Yield the exported rows, which the workers make, one part at a time."""
    names = [each for each in ("lineage", "description") if each in result.communities.column_names]
    shared = runner.call(identity, result.communities.select(names))
    for part in parts:
        yield runner.gather(runner.call(_long_form, part, name, shared))


def _long_form(table: pa.Table, name: str, of_communities: pa.Table) -> pa.Table:
    lists = table["communities"].combine_chunks()
    rows, communities = as_numpy(pc.list_parent_indices(lists)), as_numpy(lists.flatten())
    shares = list_values(table, "community_shares")
    # An unassigned node keeps one row, so that no join loses it.
    alone = np.flatnonzero(as_numpy(table["community"]) < 0)
    at = np.searchsorted(rows, alone)
    rows, communities = np.insert(rows, at, alone), np.insert(communities, at, -1)
    numbers = as_arrow(communities, communities >= 0)
    columns = {
        "run": pa.repeat(name, len(rows)),
        "node": table["node"].take(rows),
        "community": numbers,
        "share": as_arrow(np.insert(shares, at, 0), communities >= 0),
        "lineage": of_communities["lineage"].take(numbers),
    }
    for each in ("side", "kind", "label"):
        if each in table.column_names:
            columns[each] = table[each].take(rows)
    if "description" in of_communities.column_names:
        columns["description"] = of_communities["description"].take(numbers)
    return pa.table(columns)
