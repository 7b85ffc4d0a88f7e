"""Collect the communities, links and nodes that the explorer in report.html shows."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.arrow import as_arrow, as_flags, as_numpy
from wdcmm_dask.kernels.covers import highest_ranked
from wdcmm_dask.report.atlas import ALL_NODES, Atlas, Level, Links
from wdcmm_dask.report.page import as_page
from wdcmm_dask.results.folder import Contents
from wdcmm_dask.results.parts import read_part
from wdcmm_dask.results.tree import ancestors_in, coarsen_links, level_rows
from wdcmm_dask.spec.results import SIDES

#: Of a larger graph, the page has up to so many communities of each level, and so many nodes.
_SOME_COMMUNITIES, _SOME_NODES = 20_000, 60_000
#: The communities of a level share so many links of each sign, but each has its heaviest few.
_SOME_LINKS, _LEAST_LINKS = 40_000, 4


def render_page(result: Contents) -> str:
    is_whole = result.run["nodes"] <= ALL_NODES
    levels = _collect_levels(result, ALL_NODES if is_whole else _SOME_COMMUNITIES)
    has_groups = result.tree is None and len(levels) > 1
    nodes = _shown_nodes(result, levels[-1].rows, is_whole)
    return as_page(result, Atlas(levels, has_groups, nodes))


def _collect_levels(result: Contents, most: int) -> list[Level]:
    tables = list(_shown_communities(result, most))
    numbers = [as_numpy(rows["community"]) for rows, _ in tables]
    runner, parts = result.links.runner, result.links.parts
    ancestors, links = ancestors_in(result), []
    if result.tree is None and result.is_grouped:
        ancestors = np.vstack([as_numpy(result.communities["group"]), ancestors])
    if len(ancestors) > 1:
        links = runner.gather(runner.call(_coarse_links, parts, ancestors, numbers))
    finest = runner.map(_heaviest_links, parts, shown=numbers[-1])
    links.append(runner.gather(runner.reduce(partial(_merge_links, shown=numbers[-1]), finest)))
    return [Level(*table, *own) for table, own in zip(tables, links, strict=True)]


def _shown_communities(result: Contents, most: int) -> Iterator[tuple[pa.Table, int]]:
    """Yield each level's largest communities whose parents are shown, and the count of all."""
    tables = [(table := result.communities).drop_columns("group")]
    if result.tree is not None:
        tables = [level_rows(result, level) for level in range(len(result.run["levels"]))]
    elif result.is_grouped:
        sizes = np.bincount(as_numpy(table["group"]), as_numpy(table["members"])).astype(int)
        columns = [as_arrow(np.arange(len(sizes), dtype=np.int32))] * 2 + [as_arrow(sizes)]
        groups = pa.Table.from_arrays(columns, ["community", "group", "members"])
        tables = [groups, table.append_column("parent", table["group"])]
    parents = None
    for rows, below in zip(tables, [*tables[1:], None], strict=True):
        if below is not None:
            numbers, is_used = as_numpy(rows["community"]), as_numpy(below["members"]) > 0
            children = np.bincount(as_numpy(below["parent"])[is_used], minlength=numbers.max() + 1)
            rows = rows.append_column("children", as_arrow(children[numbers]))
        count = int(np.count_nonzero(as_numpy(rows["members"])))
        if parents is not None:
            rows = rows.filter(as_flags(np.isin(as_numpy(rows["parent"]), parents)))
        rows = _largest_communities(rows, most)
        parents = as_numpy(rows["community"])
        yield rows, count


def _largest_communities(rows: pa.Table, most: int) -> pa.Table:
    members = as_numpy(rows["members"])
    order = np.argsort(-members, kind="stable")[: np.count_nonzero(members)]
    ranks = np.arange(len(order))
    if "layer_weights" in rows.column_names:
        # The page sorts by each layer's weight, so the heaviest in each must be on it too.
        weights = as_numpy(pc.list_flatten(rows["layer_weights"])).reshape(len(rows), -1)[order]
        by_layer = np.argsort(-weights, axis=0, kind="stable").argsort(axis=0)
        ranks = np.minimum(ranks, by_layer.min(axis=1))
    order = order[np.sort(np.argsort(ranks, kind="stable")[:most])]
    return rows.take(as_arrow(order))


def _coarse_links(
    parts: Any, ancestors: np.ndarray, shown: Sequence[np.ndarray]
) -> list[list[Links]]:
    """Return the links of each level above the finest, added up from those of the level below."""
    found: list[list[Links]] = []
    below = np.arange(ancestors.shape[1])
    for above, own in zip(ancestors[-2::-1], shown[-2::-1], strict=True):
        parents = np.zeros(len(below), np.int32)
        parents[below[above >= 0]] = above[above >= 0]
        parts, below = [coarsen_links(*parts, ancestors=parents, k=int(above.max()) + 1)], above
        found.insert(0, _heaviest_links(parts[0], own))
    return found


def _heaviest_links(part: Any, shown: np.ndarray) -> list[Links]:
    """Return the heaviest positive links of the communities that are shown, and the negative."""
    sources, targets, weights = map(as_numpy, read_part(part).columns)
    k, found = int(shown.max(initial=0)) + 1, []
    is_shown = np.zeros(max(targets.max(initial=0) + 1, k), bool)
    is_shown[shown] = True
    for has_sign in (weights > 0, weights < 0):
        ways: list[list[Links]] = []
        for ends, others in ((sources, targets), (targets, sources)):
            own = has_sign & is_shown[ends] if has_sign.any() else has_sign
            counts = np.bincount(ends[own], minlength=k), 0 if ways else int(has_sign.sum())
            links = Links(ends[own], others[own], weights[own], *counts)
            ways.append([_keep_heaviest(links, shown)])
        found += _merge_links(ways[0], ways[1], shown)
    return found


def _merge_links(some: Sequence[Links], more: Sequence[Links], shown: np.ndarray) -> list[Links]:
    found = []
    for one, other in zip(some, more, strict=True):
        communities, others, weights = map(np.concatenate, zip(one[:3], other[:3], strict=True))
        counts = one.totals + other.totals, one.pairs + other.pairs
        found.append(_keep_heaviest(Links(communities, others, weights, *counts), shown))
    return found


def _keep_heaviest(links: Links, shown: np.ndarray) -> Links:
    communities, others, weights, totals, pairs = links
    # Positive floats order as their bits do. The lower number wins a tie, whatever the layout.
    ranks = np.abs(weights).view(np.int64) & ~0x7FFFFFFF
    ranks |= 0x7FFFFFFF - others
    most = min(max(_SOME_LINKS // max(len(shown), 1), _LEAST_LINKS), int(totals.max()))
    best = highest_ranked(communities.astype(np.int32, copy=False), ranks, len(totals), most)
    best = best[best >= 0]
    return Links(communities[best], others[best], weights[best], totals, pairs)


def _shown_nodes(result: Contents, shown: pa.Table, is_whole: bool) -> pa.Table:
    names = [f"typical_{side}s" for side in SIDES] if result.sides else ["typical"]
    each = max(_SOME_NODES // (len(names) * len(shown)), 1)
    lists = [shown[name] if is_whole else pc.list_slice(shown[name], 0, each) for name in names]
    chunks = [chunk for own in lists for chunk in pc.list_flatten(own).chunks]
    if result.sample is not None:
        chunks += result.sample.filter(result.sample["bridge"])["node"].chunks
    typical = pa.concat_arrays(chunks)
    wanted = None if is_whole else typical
    table = pa.concat_tables(result.memberships.collect(_read_rows, ids=wanted))
    places = as_numpy(pc.index_in(table["node"], typical), len(typical))
    return table.take(as_arrow(np.argsort(places, kind="stable")))


def _read_rows(part: Any, ids: pa.Array | None) -> pa.Table:
    table = read_part(part)
    table = table if ids is None else table.filter(pc.is_in(table["node"], ids))
    return table.drop_columns("shares")
