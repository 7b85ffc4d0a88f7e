"""Collect the communities, links and nodes that the explorer in report.html shows."""

import json
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.arrow import as_arrow, as_numpy
from wdcmm_dask.kernels.covers import highest_ranked
from wdcmm_dask.report.explorer import Atlas, Level, largest_rows
from wdcmm_dask.report.findings import format_weight
from wdcmm_dask.report.page import as_page
from wdcmm_dask.results.folder import Contents
from wdcmm_dask.results.parts import read_part
from wdcmm_dask.results.tree import ancestors_in, coarsen_links, level_rows
from wdcmm_dask.spec.results import SIDES

#: Up to this many nodes, the page has them all.
ALL_NODES = 100_000
#: Of a larger graph, the page has up to so many communities of each level, and so many nodes.
SOME_COMMUNITIES, SOME_NODES = 20_000, 60_000
#: The communities of a level share so many links of each sign, but each has its heaviest few.
_SOME_LINKS, _LEAST_LINKS = 40_000, 4


class _Links(NamedTuple):
    """The heaviest links of the communities that are shown, by list and the heaviest first."""

    #: The positive links of community c are the list 2 c, and its negative ones 2 c + 1.
    lists: np.ndarray
    others: np.ndarray
    weights: np.ndarray
    #: How many links each list has in all; and the whole level of each sign, counted at both ends.
    totals: np.ndarray
    ends: np.ndarray


def render_page(result: Contents) -> str:
    is_whole, tables = result.run["nodes"] <= ALL_NODES, _level_tables(result)
    shown = list(largest_rows(tables, ALL_NODES if is_whole else SOME_COMMUNITIES))
    links = _collect_links(result, [as_numpy(rows["community"]) for rows in shown])
    levels = [
        Level(rows, int(np.count_nonzero(as_numpy(table["members"]))), *_encode_links(own))
        for rows, table, own in zip(shown, tables, links, strict=True)
    ]
    return as_page(result, Atlas(levels, _shown_nodes(result, shown[-1], is_whole)))


def _level_tables(result: Contents) -> list[pa.Table]:
    """Return each level's communities, with the number of their `children`."""
    if result.tree is None:
        return [
            result.communities if result.is_grouped else result.communities.drop_columns("group")
        ]
    tables = [level_rows(result, level) for level in range(len(result.run["levels"]))]
    for level, (rows, below) in enumerate(pairwise(tables.copy())):
        numbers, is_used = as_numpy(rows["community"]), as_numpy(below["members"]) > 0
        children = np.bincount(as_numpy(below["parent"])[is_used], minlength=numbers.max() + 1)
        tables[level] = rows.append_column("children", as_arrow(children[numbers]))
    return tables


def _collect_links(result: Contents, shown: Sequence[np.ndarray]) -> list[_Links]:
    """Return the heaviest links of each level."""
    runner, parts, coarse = result.links.runner, result.links.parts, []
    if len(shown) > 1:
        coarse = runner.gather(runner.call(_coarse_links, parts, ancestors_in(result), shown))
    finest = runner.map(_heaviest_links, parts, shown=shown[-1])
    return [*coarse, runner.gather(runner.reduce(partial(_merge_links, shown=shown[-1]), finest))]


def _coarse_links(parts: Any, ancestors: np.ndarray, shown: Sequence[np.ndarray]) -> list[_Links]:
    """Return the links of each level above the finest, added up from those of the level below."""
    found: list[_Links] = []
    below = np.arange(ancestors.shape[1])
    for above, own in zip(ancestors[-2::-1], shown[-2::-1], strict=True):
        parents = np.zeros(len(below), np.int32)
        parents[below[above >= 0]] = above[above >= 0]
        parts, below = [coarsen_links(*parts, ancestors=parents, k=int(above.max()) + 1)], above
        found.insert(0, _heaviest_links(parts[0], own))
    return found


def _heaviest_links(part: Any, shown: np.ndarray) -> _Links:
    sources, targets, weights = map(as_numpy, read_part(part).columns)
    k, signs = int(shown.max(initial=0)) + 1, (weights < 0).astype(np.int32)
    is_shown = np.zeros(max(targets.max(initial=0) + 1, k), bool)
    is_shown[shown] = True
    counts, both_ways = np.array([len(signs) - signs.sum(), signs.sum()]), []
    for ends, others in ((sources, targets), (targets, sources)):
        own = is_shown[ends]
        lists = 2 * ends[own] + signs[own]
        links = _Links(
            lists, others[own], weights[own], np.bincount(lists, minlength=2 * k), counts
        )
        both_ways.append(_keep_heaviest(links, shown))
    return _merge_links(both_ways[0], both_ways[1], shown)


def _merge_links(one: _Links, other: _Links, shown: np.ndarray) -> _Links:
    lists, others, weights = map(np.concatenate, zip(one[:3], other[:3], strict=True))
    merged = _Links(lists, others, weights, one.totals + other.totals, one.ends + other.ends)
    return _keep_heaviest(merged, shown)


def _keep_heaviest(links: _Links, shown: np.ndarray) -> _Links:
    lists, others, weights, totals, ends = links
    # Positive floats order as their bits do. The lower number wins a tie, whatever the layout.
    ranks = np.abs(weights).view(np.int64) & ~0x7FFFFFFF
    ranks |= 0x7FFFFFFF - others
    most = min(max(_SOME_LINKS // max(len(shown), 1), _LEAST_LINKS), int(totals.max()))
    best = highest_ranked(lists, ranks, len(totals), most)
    best = best[best >= 0]
    return _Links(lists[best], others[best], weights[best], totals, ends)


def _encode_links(links: _Links) -> list[dict[str, Any]]:
    """Return the positive and the negative links, with their sizes as the page prints them."""
    sizes, places = np.unique(np.abs(links.weights), return_inverse=True)
    short = [json.loads(format_weight(size).replace(",", "")) for size in sizes.tolist()]
    return [
        {
            "counts": np.bincount(links.lists[own] // 2).tolist(),
            "totals": np.trim_zeros(links.totals[sign::2], "b").tolist(),
            "others": links.others[own].tolist(),
            "weights": np.array(short, object)[places[own]].tolist(),
            "pairs": int(links.ends[sign]) // 2,
        }
        for sign, own in enumerate([links.weights > 0, links.weights < 0])
    ]


def _shown_nodes(result: Contents, shown: pa.Table, is_whole: bool) -> pa.Table:
    names = [f"typical_{side}s" for side in SIDES] if result.sides else ["typical"]
    each = max(SOME_NODES // (len(names) * len(shown)), 1)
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
