"""Draw a graph with many small communities, each of whose nodes is in a few.

A node has a mass in each of its communities. A stray edge joins any two nodes by mass; any other
takes one end by mass, and the other by mass within that end's community. A community lies in one
range of nodes, so that one task can draw it. The ids are then shuffled across the ranges.

With levels, neighbouring communities form those above. Half of the edges that would stray stay in
the parent, half of the rest in the grandparent, and so on.
"""

import math
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
import pyarrow as pa

from wdcmm_dask.arrow import as_arrow, as_lists
from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.errors import InputError
from wdcmm_dask.generator.ranges import Writer, as_edge_table, edge_tables, even_ranges, with_sides
from wdcmm_dask.generator.recipe import Recipe

#: The edges that one task draws.
RANGE_EDGES = 2_500_000
_MAX_THETA = 10


@dataclass(frozen=True, eq=False)
class _Memberships:
    """The (node, community, mass) triples of a range of nodes, sorted by community."""

    ids: np.ndarray
    communities: np.ndarray
    masses: np.ndarray


def draw_many(recipe: Recipe, runner: Runner, write: Writer | None = None) -> tuple[Parts, Parts]:
    """Return the tables of edges, or what `write` returns for them, and those of true shares."""
    wanted = math.ceil(recipe.nodes * recipe.degree / 2 / RANGE_EDGES)
    count = max(1, min(wanted, recipe.nodes // (10 * recipe.sizes[1] * recipe.level_sizes[0])))
    spans = even_ranges(recipe.nodes, count)
    ranges = far = runner.map(_draw_memberships, spans, recipe=recipe)
    counts = runner.collect(_community_count, ranges)
    firsts = [0, *accumulate(counts)]
    if recipe.bipartite:
        if recipe.targets < firsts[-1]:
            raise InputError(
                f"{firsts[-1]:,} communities need as many targets, and there are "
                f"{recipe.targets:,}. Raise --targets or --sizes."
            )
        ends = pairwise(recipe.targets * first // firsts[-1] for first in firsts)
        far = runner.map(_draw_targets, ranges, [range(*pair) for pair in ends], recipe=recipe)
    elif recipe.directed:
        far = runner.map(_receivers, ranges)
    pools = runner.map(_ids_by_mass, far, spans, seed=recipe.seed)
    edges = edge_tables(runner, write, _edge_table, ranges, far, spans, pools=pools, recipe=recipe)
    truth = runner.map(_truth_table, ranges, firsts[:-1], recipe=recipe)
    if recipe.is_two_sided:
        truth = with_sides(runner, truth, runner.map(_truth_table, far, firsts[:-1], recipe=recipe))
    return edges, truth


def _draw_memberships(span: range, recipe: Recipe) -> _Memberships:
    rng, size = np.random.default_rng([recipe.seed, 0, span.start]), len(span)
    counts = np.where(rng.random(size) < recipe.mixed, rng.integers(2, recipe.most + 1, size), 1)
    nodes = rng.permutation(np.repeat(np.arange(size), counts))
    low, high = recipe.sizes
    sizes = np.exp(rng.uniform(np.log(low), np.log(high), len(nodes) // low + 1)).round()
    ends = sizes.cumsum()
    if recipe.levels:
        # Sizes are stretched a little, so that every community has all of its children.
        family = recipe.level_sizes[0]
        count = min(max(round(np.searchsorted(ends, len(nodes)) / family), 1), len(ends) // family)
        ends = ends[: count * family] * len(nodes) / ends[count * family - 1]
    communities = np.searchsorted(ends, np.arange(len(nodes)), side="right")
    communities, nodes = np.divmod(np.unique(communities * size + nodes), size)
    theta = np.minimum(1 + rng.pareto(recipe.hubs, size), _MAX_THETA)
    masses = theta[nodes] * rng.uniform(0.6, 1, len(nodes))
    return _Memberships(_shuffle_ids(nodes + span.start, recipe.nodes), communities, masses)


def _draw_targets(sources: _Memberships, span: range, recipe: Recipe) -> _Memberships:
    """Put each target in one community. Each community gets one, and more by its sources."""
    rng, count = np.random.default_rng([recipe.seed, 3, span.start]), _community_count(sources)
    further = rng.choice(sources.communities, len(span) - count)
    masses = np.minimum(1 + rng.pareto(recipe.hubs, len(span)), _MAX_THETA)
    ids = _shuffle_ids(np.arange(span.start, span.stop), recipe.targets)
    return _Memberships(ids, np.sort(np.concatenate([np.arange(count), further])), masses)


def _receivers(senders: _Memberships) -> _Memberships:
    """Return the memberships as targets: each community's members receive from the one before."""
    communities = (senders.communities - 1) % _community_count(senders)
    order = np.argsort(communities, kind="stable")
    return _Memberships(senders.ids[order], communities[order], senders.masses[order])


def _shuffle_ids(nodes: np.ndarray, count: int) -> np.ndarray:
    """Permute ids in steps of about the golden ratio, which leave no two neighbours near."""
    step = next(s for s in range(int(0.618 * count) + 1, 2 * count) if math.gcd(s, count) == 1)
    return nodes * step % count


def _community_count(own: _Memberships) -> int:
    return int(own.communities[-1]) + 1


def _ids_by_mass(own: _Memberships, span: range, seed: int) -> np.ndarray:
    """Return ids, repeated in proportion to their mass, from which stray edges draw a target."""
    draws = np.random.default_rng([seed, 2, span.start]).random(len(own.ids))
    return np.repeat(own.ids.astype(np.int32), (2 * own.masses + draws).astype(int))


def _edge_table(
    own: _Memberships, far: _Memberships, span: range, pools: list[np.ndarray], recipe: Recipe
) -> pa.Table:
    rng = np.random.default_rng([recipe.seed, 1, span.start])
    count = round(len(span) * recipe.degree / (2 - recipe.is_two_sided) / (1 - recipe.negative))
    ends = np.append(0, own.masses.cumsum())
    chances = np.diff(ends) / ends[-1] * (1 - 1e-9)
    one = np.repeat(np.arange(len(own.ids)), rng.multinomial(count, chances))
    ends = np.append(0, far.masses.cumsum())
    bounds = ends[np.searchsorted(far.communities, np.arange(_community_count(own) + 1))]

    def draw_within(family: int, sources: np.ndarray) -> np.ndarray:
        """Draw a target by mass for each source, within its group of `family` communities."""
        first = own.communities[sources] // family * family
        low, high = bounds[first], bounds[np.minimum(first + family, len(bounds) - 1)]
        places = low + rng.random(len(sources)) * (high - low)
        return far.ids[np.searchsorted(ends[1:-1], places, side="right")]

    source, target = own.ids[one], draw_within(1, one)
    negative = rng.random(count) < recipe.negative
    is_stray = negative | (rng.random(count) < recipe.stray)
    for family in recipe.level_sizes[-2::-1]:
        stays = is_stray & ~negative & (rng.random(count) < 0.5)
        target[stays], is_stray[stays] = draw_within(family, one[stays]), False
    stray = np.flatnonzero(is_stray)
    filled = np.array([len(pool) for pool in pools])
    draws = rng.multinomial(len(stray), filled / filled.sum())
    drawn = [pool[rng.integers(len(pool), size=n)] for pool, n in zip(pools, draws, strict=True)]
    target[stray] = rng.permutation(np.concatenate(drawn))
    loops = recipe.self_loops == "keep" or bool(recipe.bipartite)
    order = rng.permutation(np.flatnonzero((source != target) | loops))
    return as_edge_table(source[order], target[order], np.where(negative[order], -1.0, 1.0))


def _truth_table(own: _Memberships, first: int, recipe: Recipe) -> pa.Table:
    order = np.lexsort((-own.masses, own.ids))
    ids, starts, counts = np.unique(own.ids[order], return_index=True, return_counts=True)
    masses, offsets = own.masses[order], np.append(starts, len(order))
    shares = masses / np.repeat(np.add.reduceat(masses, starts), counts)
    columns = [
        as_arrow(ids),
        as_lists(offsets, (own.communities[order] + first).astype(np.int32)),
        as_lists(offsets, shares.astype(np.float32)),
    ]
    table = pa.Table.from_arrays(columns, ["node", "communities", "community_shares"])
    if not recipe.levels:
        return table
    paths = (own.communities[order][starts, None] + first) // np.array(recipe.level_sizes)
    ends = np.arange(len(ids) + 1) * recipe.levels
    return table.append_column("path", as_lists(ends, paths.astype(np.int32).ravel()))
