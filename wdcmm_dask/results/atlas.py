"""Gathering what a result's page shows of its memberships and its links."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.edges.arrow import as_arrow, as_flags, as_numpy
from wdcmm_dask.kernels.covers import highest_ranked
from wdcmm_dask.report.atlas import ALL_NODES, Atlas, Level, Ties
from wdcmm_dask.report.page import as_page
from wdcmm_dask.results.folder import Contents
from wdcmm_dask.results.parts import listed_shares, read_part
from wdcmm_dask.results.tree import ancestors_in, links_above, rows_of
from wdcmm_dask.spec.results import SIDES

#: Of a larger graph, the page has up to so many communities of each level, and so many nodes.
_SOME_COMMUNITIES, _SOME_NODES = 20_000, 60_000
_MOST_TIES = 4


def page_of(result: Contents) -> str:
    is_whole = result.run["nodes"] <= ALL_NODES
    levels = list(_levels(result, ALL_NODES if is_whole else _SOME_COMMUNITIES))
    has_groups = result.tree is None and len(levels) > 1
    return as_page(result, Atlas(levels, has_groups, _nodes(result, levels[-1].rows, is_whole)))


def _levels(result: Contents, most: int) -> Iterator[Level]:
    run, table = result.run, result.communities
    if result.links is None:
        yield Level(_largest(table, most), len(table), *_of_matrix(run.get("community_links", [])))
        return
    runner, parts = result.links.open()
    ties = [_merged(runner.collect(_heaviest, parts))]
    if result.tree is None:
        groups, members = as_numpy(table["group"]), as_numpy(table["members"])
        sizes, table = (
            np.bincount(groups, members).astype(int),
            table.append_column("parent", table["group"]),
        )
        numbers = as_arrow(np.arange(len(sizes), dtype=np.int32))
        names = ["community", "group", "members"]
        tables = [pa.Table.from_arrays([numbers, numbers, as_arrow(sizes)], names), table]
        ties.insert(0, _of_matrix(run["group_links"]))
    else:
        tables = [rows_of(result, level) for level in range(len(run["levels"]))]
        ties[:0] = runner.gather(
            runner.call(_of_levels, runner.source(parts), ancestors_in(result))
        )
    shown = None
    for rows, own in zip(tables, ties, strict=True):
        count = int(np.count_nonzero(as_numpy(rows["members"])))
        if shown is not None:
            rows = rows.filter(as_flags(np.isin(as_numpy(rows["parent"]), shown)))
        rows = _largest(rows, most)
        shown = as_numpy(rows["community"])
        yield Level(rows, count, *own)


def _largest(rows: pa.Table, most: int) -> pa.Table:
    members = as_numpy(rows["members"])
    order = np.argsort(-members, kind="stable")[: min(most, np.count_nonzero(members))]
    return rows.take(as_arrow(order))


def _of_levels(parts: Any, ancestors: np.ndarray) -> list[list[Ties]]:
    """For each level above the finest. Its links are added up from those of the level below."""
    found: list[list[Ties]] = []
    below = np.arange(ancestors.shape[1])
    for above in ancestors[-2::-1]:
        parents = np.zeros(len(below), np.int32)
        parents[below[above >= 0]] = above[above >= 0]
        parts, below = [links_above(parts, parents, int(above.max()) + 1)], above
        found.insert(0, _heaviest(parts[0]))
    return found


def _of_matrix(weights: Sequence[Sequence[float]]) -> list[Ties]:
    upper = np.triu(np.array(weights, float).reshape(len(weights), len(weights)), 1)
    sources, targets = upper.nonzero()
    return _by_sign(sources, targets, upper[sources, targets])


def _heaviest(part: Any) -> list[Ties]:
    return _by_sign(*map(as_numpy, read_part(part).columns))


def _by_sign(sources: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> list[Ties]:
    found = []
    for own in (weights > 0, weights < 0):
        ends = sources[own], targets[own]
        found.append(
            _best(np.concatenate(ends), np.concatenate(ends[::-1]), np.tile(weights[own], 2))
        )
    return found


def _merged(parts: Sequence[list[Ties]]) -> list[Ties]:
    return [
        _best(*map(np.concatenate, zip(*sign, strict=True))) for sign in zip(*parts, strict=True)
    ]


def _best(communities: np.ndarray, others: np.ndarray, weights: np.ndarray) -> Ties:
    # Positive floats order as their bits do. The lower number wins a tie, whatever the layout.
    ranks = np.abs(weights).view(np.int64) & ~0x7FFFFFFF
    ranks |= 0x7FFFFFFF - others
    k = int(communities.max(initial=0)) + 1
    best = highest_ranked(communities.astype(np.int32, copy=False), ranks, k, _MOST_TIES)
    best = best[best >= 0]
    return Ties(communities[best], others[best], weights[best])


def _nodes(result: Contents, shown: pa.Table, is_whole: bool) -> pa.Table:
    names = [f"typical_{side}s" for side in SIDES] if result.sides else ["typical"]
    each = max(_SOME_NODES // (len(names) * len(shown)), 1)
    lists = [shown[name] if is_whole else pc.list_slice(shown[name], 0, each) for name in names]
    chunks = [chunk for own in lists for chunk in pc.list_flatten(own).chunks]
    chunks += (
        []
        if result.sample is None
        else result.sample.filter(result.sample["bridge"])["node"].chunks
    )
    typical = pa.concat_arrays(chunks)
    runner, parts = result.memberships.open()
    table = pa.concat_tables(runner.collect(_rows, parts, ids=None if is_whole else typical))
    places = as_numpy(pc.index_in(table["node"], typical), len(typical))
    return table.take(as_arrow(np.argsort(places, kind="stable")))


def _rows(part: Any, ids: pa.Array | None) -> pa.Table:
    table = read_part(part)
    table = table if ids is None else table.filter(pc.is_in(table["node"], ids))
    names = [
        name for name in table.column_names if name not in ("shares", "community_shares", "path")
    ]
    return table.select(names).append_column("community_shares", listed_shares(table))
