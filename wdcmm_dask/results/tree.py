"""The table of a result's levels, and each level as a result of its own."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.arrow import as_arrow, as_flags, as_lists, as_numpy
from wdcmm_dask.errors import InputError
from wdcmm_dask.membership.hierarchy import coarsened
from wdcmm_dask.membership.shares import Cover, Shares
from wdcmm_dask.results.folder import Contents
from wdcmm_dask.results.links import most_cohesive
from wdcmm_dask.results.parts import Derived, PartitionedTable, read_part
from wdcmm_dask.results.tables import sweep_table
from wdcmm_dask.spec.results import MIXED, TABLES

#: The fields of an entry of `levels` that take the place of the run's own.
_OF_A_LEVEL = ("modularity", "lone_nodes", "mixed_fraction", "pure_fraction", "balance", "previous")


def tree_table(tables: Sequence[pa.Table], ancestors: np.ndarray, nodes: np.ndarray) -> pa.Table:
    """From each level's table of communities; and for each finest community, its ancestor at that
    level and the nodes that have it as their `community`."""
    rows, is_used = [], ancestors[0] >= 0
    for level, (table, own) in enumerate(zip(tables, ancestors, strict=True)):
        parents = np.zeros(len(table), np.int32)
        parents[own[is_used]] = ancestors[level - 1][is_used]
        columns = {
            "level": as_arrow(np.full(len(table), level, np.int32)),
            "community": table["community"],
            "parent": as_arrow(parents, np.full(len(table), level > 0)),
            "nodes": as_arrow(np.bincount(own[is_used], nodes[is_used], len(table)).astype(int)),
            "typical": table["typical"],
        }
        columns |= {name: table[name] for name in table.column_names}
        whole = pa.Table.from_arrays(list(columns.values()), list(columns))
        rows.append(whole.filter(as_flags(np.bincount(own[is_used], minlength=len(table)) > 0)))
    return pa.concat_tables(rows).combine_chunks()


def ancestors_in(contents: Contents) -> np.ndarray:
    """(levels, k): each community's ancestors, the coarsest first; −1 for an unused number."""
    found = [np.arange(contents.run["k"], dtype=np.int32)]
    for level in range(len(contents.run.get("levels", ())) - 1, 0, -1):
        rows = rows_of(contents, level)
        parents = np.full(found[0].max() + 2, -1, np.int32)
        parents[as_numpy(rows["community"])] = as_numpy(rows["parent"])
        found.insert(0, parents[found[0]])
    return np.array(found)


def at_level(contents: Contents, level: Any, whose: str = "This result") -> Contents:
    if not (levels := contents.run.get("levels")):
        raise InputError(f"{whose} has no levels. Run detect with --levels.")
    is_number = isinstance(level, int | np.integer) and not isinstance(level, bool)
    if not is_number or not -len(levels) <= level < len(levels):
        raise InputError(
            f"{whose} has no level {level!r}. Use a number from 0, the coarsest, to "
            f"{len(levels) - 1}."
        )
    level = int(level) % len(levels)
    ancestors, communities = ancestors_in(contents)[level], _communities(contents, level)
    entry, k = levels[level], len(communities)
    dropped = "levels", "best_level", "scales", "files", "checksum"
    run = {name: value for name, value in contents.run.items() if name not in dropped}
    run |= {name: entry[name] for name in _OF_A_LEVEL} | {
        "k": k,
        "why_k": f"This is level {level} of the levels 0 to {len(levels) - 1} that were found.",
        "cohesive": most_cohesive(communities),
        "options": {name: value for name, value in run["options"].items() if name != "levels"},
    }
    sample = contents.sample
    if sample is not None:
        sample = _memberships(sample, ancestors)
        sample = sample.filter(as_flags(_shares(sample).largest <= MIXED))
    assert contents.links is not None
    runner, parts = contents.links.runner, contents.links.parts
    links = runner.map(Derived, [parts], change=partial(_links, ancestors=ancestors, k=k))
    runner, parts = contents.memberships.runner, [[part] for part in contents.memberships.parts]
    rows = runner.map(Derived, parts, change=partial(_memberships, ancestors=ancestors))
    sweep = sweep_table({k: run["modularity"]})
    return Contents(
        run,
        communities,
        sweep,
        sample,
        PartitionedTable(runner, rows),
        PartitionedTable(contents.links.runner, links),
        contents.folder,
    )


def rows_of(contents: Contents, level: int) -> pa.Table:
    assert contents.tree is not None
    return contents.tree.filter(as_flags(as_numpy(contents.tree["level"]) == level))


def _communities(contents: Contents, level: int) -> pa.Table:
    """With an empty row for each unused number, as any result has."""
    rows = rows_of(contents, level).select(contents.communities.column_names)
    numbers = as_numpy(rows["community"])
    blank: dict[str, Any] = {
        field.name: [] if pa.types.is_list(field.type) else 0
        for field in rows.schema
        if field.name not in ("corner", "lineage", "description")
    }
    places = np.full(numbers.max() + 1, len(rows))
    places[numbers] = np.arange(len(rows))
    table = pa.concat_tables([rows, pa.Table.from_pylist([blank], rows.schema)]).take(places)
    return table.set_column(0, "community", as_arrow(np.arange(len(table), dtype=np.int32)))


def _shares(table: pa.Table) -> Shares:
    lists, values = (table[name].combine_chunks() for name in ("communities", "community_shares"))
    offsets = np.array(lists.offsets, np.int64)
    return Shares(
        Cover(offsets - offsets[0], np.array(lists.flatten())), np.array(values.flatten())
    )


def _memberships(part: Any, ancestors: np.ndarray) -> pa.Table:
    table = read_part(part)
    shares = coarsened(_shares(table), ancestors)
    columns = {
        "community": as_arrow(shares.labels, shares.assigned),
        "communities": as_lists(shares.cover.offsets, shares.cover.communities),
        "community_shares": as_lists(shares.cover.offsets, shares.values),
    }
    for name, column in columns.items():
        table = table.set_column(table.column_names.index(name), name, column)
    return table.drop_columns([name for name in table.column_names if name == "path"])


def _links(*parts: Any, ancestors: np.ndarray, k: int) -> pa.Table:
    return links_above(parts, ancestors, k)


def links_above(parts: Iterable[Any], ancestors: np.ndarray, k: int) -> pa.Table:
    import scipy.sparse as sp

    total = sp.csr_array((k, k))
    for table in map(read_part, parts):
        source, target, weight = map(as_numpy, table.columns)
        low, high = np.sort([ancestors[source], ancestors[target]], axis=0)
        total += sp.csr_array((weight * (low < high), (low, high)), (k, k))
    total = total.sorted_indices().tocoo()
    columns = total.row.astype(np.int32), total.col.astype(np.int32), total.data
    return pa.Table.from_arrays(list(map(as_arrow, columns)), list(TABLES["links"]))
