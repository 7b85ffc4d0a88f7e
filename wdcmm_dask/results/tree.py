"""The table of a result's levels, and each level as a result of its own."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.arrow import as_arrow, as_flags, as_numpy
from wdcmm_dask.errors import InputError
from wdcmm_dask.membership.sparse_fit import coarsened
from wdcmm_dask.results.folder import Contents
from wdcmm_dask.results.links import most_cohesive, rounded_links
from wdcmm_dask.results.parts import (
    LazyPart,
    as_table,
    link_table,
    listed_shares,
    read_part,
    share_columns,
    with_columns,
)
from wdcmm_dask.results.tables import sweep_table
from wdcmm_dask.spec.results import MIXED, has_shares

#: The fields of an entry of `levels` that take the place of the run's own.
_LEVEL_KEYS = ("modularity", "lone_nodes", "mixed_fraction", "pure_fraction", "balance", "previous")


def tree_table(tables: Sequence[pa.Table], ancestors: np.ndarray, nodes: np.ndarray) -> pa.Table:
    """Return the tree from each level's table. `ancestors` and `nodes` are by finest community."""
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
        rows.append(as_table(columns).take(as_arrow(np.unique(own[is_used]))))
    return pa.concat_tables(rows).combine_chunks()


def ancestors_in(contents: Contents) -> np.ndarray:
    """Return the (levels, k) ancestors of the communities, coarsest first; −1 if unused."""
    found = [np.arange(contents.run["k"], dtype=np.int32)]
    for level in range(len(contents.run.get("levels", ())) - 1, 0, -1):
        rows = level_rows(contents, level)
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
    ancestors, communities = ancestors_in(contents)[level], _level_communities(contents, level)
    entry, k = levels[level], len(communities)
    dropped = "levels", "best_level", "scales", "overlap", "community_links", "files", "checksum"
    run = {name: value for name, value in contents.run.items() if name not in dropped}
    run |= {name: entry[name] for name in _LEVEL_KEYS} | {
        "k": k,
        "why_k": f"This is level {level} of the levels 0 to {len(levels) - 1} that were found.",
        "cohesive": most_cohesive(communities),
        "options": {name: value for name, value in run["options"].items() if name != "levels"},
    }
    change = partial(_coarsen_memberships, ancestors=ancestors, k=k, is_filled=has_shares(run))
    if (sample := contents.sample) is not None:
        sample = change(sample)
        is_bridge = as_numpy(sample["bridge"]) & (listed_shares(sample).largest <= MIXED)
        sample = with_columns(sample, bridge=as_flags(is_bridge))
    rows, links = contents.memberships, contents.links
    rows = replace(rows, parts=rows.runner.map(LazyPart, [[p] for p in rows.parts], change=change))
    summed = partial(coarsen_links, ancestors=ancestors, k=k)
    links = replace(links, parts=links.runner.map(LazyPart, [links.parts], change=summed))
    sweep = sweep_table({k: run["modularity"]})
    return Contents(run, communities, sweep, sample, rows, links, contents.folder)


def level_rows(contents: Contents, level: int) -> pa.Table:
    assert contents.tree is not None
    return contents.tree.filter(as_flags(as_numpy(contents.tree["level"]) == level))


def _level_communities(contents: Contents, level: int) -> pa.Table:
    """Return a level's table of communities, with an empty row for each unused number."""
    rows = level_rows(contents, level).select(contents.communities.column_names)
    numbers = as_numpy(rows["community"])
    blank: dict[str, Any] = {
        field.name: [] if pa.types.is_list(field.type) else 0
        for field in rows.schema
        if field.name not in ("corner", "lineage", "description", "seed_label")
    }
    places = np.full(numbers.max() + 1, len(rows))
    places[numbers] = np.arange(len(rows))
    table = pa.concat_tables([rows, pa.Table.from_pylist([blank], rows.schema)]).take(places)
    return table.set_column(0, "community", as_arrow(np.arange(len(table), dtype=np.int32)))


def _coarsen_memberships(part: Any, ancestors: np.ndarray, k: int, is_filled: bool) -> pa.Table:
    table = read_part(part)
    columns = share_columns(coarsened(listed_shares(table), ancestors), k, is_filled)
    return with_columns(table, **columns).select([n for n in table.column_names if n != "path"])


def coarsen_links(*parts: Any, ancestors: np.ndarray, k: int) -> pa.Table:
    import scipy.sparse as sp

    total, negative_volumes = sp.csr_array((k, k)), np.zeros(k)
    for table in map(read_part, parts):
        source, target, weight = map(as_numpy, table.columns)
        source, target, is_negative = ancestors[source], ancestors[target], weight < 0
        low, high = np.minimum(source, target), np.maximum(source, target)
        if k * k < len(weight):
            cells = low * np.int64(k) + high
            total += sp.csr_array(np.bincount(cells, weight, k * k).reshape(k, k))
        else:
            total += sp.csr_array((weight, (low, high)), (k, k))
        for ends in (low, high):
            negative_volumes -= np.bincount(ends[is_negative], weight[is_negative], k)
    source, target, weight = map(as_numpy, link_table(total).columns)
    return rounded_links(source, target, weight, negative_volumes)
