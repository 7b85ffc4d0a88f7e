"""Draw a graph on the workers: nodes in ranges, and edges in a tile for each two ranges.

The recipe alone sets the ranges and their seeds, so any cluster draws the same graph.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.arrow import as_arrow, as_lists
from wdcmm_dask.engine.runner import Parts, Runner, identity
from wdcmm_dask.generator.distributions import COUNTS, Distribution
from wdcmm_dask.generator.many import draw_many
from wdcmm_dask.generator.ranges import Writer, as_edge_table, edge_tables, even_ranges, with_sides
from wdcmm_dask.generator.recipe import Recipe, check_edge_count
from wdcmm_dask.generator.sampling import Pairs, Tile, draw_tile
from wdcmm_dask.membership.assignment import heaviest_diagonal

#: The most edges of a tile, and the most shares of a range, that one task holds.
TILE_EDGES, _RANGE_SHARES = 2_500_000, 20_000_000

#: The shares Π and the degree parameters θ of a range of nodes.
_Nodes = tuple[np.ndarray, np.ndarray]


def draw(recipe: Recipe, runner: Runner, write: Writer | None = None) -> tuple[Parts, Parts]:
    """Return the tables of edges, or what `write` returns for them, and those of true shares."""
    if recipe.is_many:
        return draw_many(recipe, runner, write)
    spans = _node_ranges(recipe)
    if recipe.shares is None:
        nodes = runner.map(recipe.draw_nodes, spans)
    else:
        nodes = runner.map(identity, [(recipe.shares[span], recipe.theta[span]) for span in spans])
    target_spans, targets = spans, nodes
    if recipe.bipartite:
        target_spans = even_ranges(recipe.targets, len(spans))
        targets = runner.map(recipe.draw_nodes, target_spans, side=1)
    volumes = runner.sum(_volumes, nodes), runner.sum(_volumes, targets)
    matrices = _scaled_block_matrices(recipe, *volumes)
    tiles = [
        (one, other)
        for one, other in product(range(len(spans)), range(len(targets)))
        if one <= other or recipe.is_two_sided
    ]
    masks = [_slice_mask(recipe.mask, spans[one], target_spans[other]) for one, other in tiles]
    edges = edge_tables(
        runner,
        write,
        _edge_table,
        [[nodes[one], targets[other]] for one, other in tiles],
        [(spans[one].start, target_spans[other].start) for one, other in tiles],
        masks if isinstance(recipe.mask, float) else runner.map(identity, masks),
        matrices=matrices,
        distribution=recipe.weight_distribution,
        loops=recipe.self_loops == "keep" or recipe.bipartite,
        two_sided=recipe.is_two_sided,
        seed=recipe.seed,
    )
    truth = runner.map(_truth_table, nodes, [span.start for span in spans], order=slice(None))
    if not recipe.is_two_sided:
        return edges, truth
    # A group of sources makes a community with the targets that it prefers.
    order = heaviest_diagonal(recipe.block_matrix)
    starts = [span.start for span in target_spans]
    return edges, with_sides(runner, truth, runner.map(_truth_table, targets, starts, order=order))


def _node_ranges(recipe: Recipe) -> list[range]:
    """Split the nodes into enough ranges that a tile's expected edges fit one task."""
    nodes, mask = recipe.nodes, recipe.mask
    edges = mask * nodes**2 / 2 if isinstance(mask, float) else mask.nnz / 2
    if recipe.degree is not None:
        edges = min(edges, nodes * recipe.degree / 2)
    elif recipe.distribution in COUNTS:
        sample = recipe.draw_nodes(range(min(nodes, 10_000))) if recipe.shares is None else None
        shares, theta = sample or (recipe.shares, recipe.theta)
        volumes = theta @ shares * nodes / len(theta)
        edges = min(edges, (recipe.scale or 1) * volumes @ recipe.block_matrix @ volumes / 2)
    edges *= 1 + recipe.is_two_sided
    check_edge_count(edges)
    count = max(math.ceil(math.sqrt(2 * edges / TILE_EDGES)), -(-nodes * recipe.k // _RANGE_SHARES))
    return even_ranges(nodes, count)


def _volumes(nodes: _Nodes) -> np.ndarray:
    """Return each community's volume in a range: the sum of θ times the share."""
    return np.einsum("i,ij->j", nodes[1], nodes[0])


def _scaled_block_matrices(
    recipe: Recipe, sources: np.ndarray, targets: np.ndarray
) -> list[np.ndarray]:
    """Return P of the positive edges and of any negative ones, given both sides' volumes."""
    positive = recipe.block_matrix
    apart = 1 - recipe.preferred_pairs
    if recipe.degree is None:
        positive = positive * (recipe.scale or 1)
    else:
        weight = recipe.nodes * recipe.degree * (1 - recipe.negative)
        positive = positive * weight / (sources @ positive @ targets)
    if not recipe.negative or not sources @ apart @ targets:
        return [positive]
    weight = sources @ positive @ targets * recipe.negative / (1 - recipe.negative)
    return [positive, apart * weight / (sources @ apart @ targets)]


def _slice_mask(mask: Any, rows: range, columns: range) -> float | Pairs:
    if isinstance(mask, float):
        return mask
    one, other = mask[rows.start : rows.stop, columns.start : columns.stop].nonzero()
    return one.astype(np.int64), other.astype(np.int64)


def _edge_table(
    sides: Sequence[_Nodes],
    starts: tuple[int, int],
    mask: float | Pairs,
    matrices: list[np.ndarray],
    distribution: Distribution,
    loops: bool,
    two_sided: bool,
    seed: int,
) -> pa.Table:
    rng = np.random.default_rng([seed, 1, *starts])
    left, right = (shares * theta[:, None] for shares, theta in sides)
    same, signed = starts[0] == starts[1] and not two_sided, len(matrices) > 1
    drawn = []
    for sign, blocks in zip((1, -1), matrices, strict=False):
        tile = Tile(left, right, same, blocks)
        # A random mask must drop the same pairs for both signs, so it waits until they are added.
        own_mask = 1.0 if signed and np.isscalar(mask) else mask
        pairs, weights = draw_tile(tile, distribution, own_mask, rng)
        drawn.append((*pairs, sign * weights))
        if loops and same:
            own = np.arange(len(left))
            drawn.append((own, own, sign * distribution.draw(rng, tile.means((own, own)))))
    one, other, weights = (np.concatenate(each) for each in zip(*drawn, strict=True))
    if signed:
        keys, pair = np.unique(one * len(right) + other, return_inverse=True)
        (one, other), weights = np.divmod(keys, len(right)), np.bincount(pair, weights, len(keys))
        if isinstance(mask, float):
            weights = weights * ((rng.random(len(keys)) < mask) | (same & (one == other)))
    if two_sided and not loops:
        weights = weights * (one + starts[0] != other + starts[1])
    kept = slice(None) if weights.all() else weights != 0
    return as_edge_table(one[kept] + starts[0], other[kept] + starts[1], weights[kept])


def _truth_table(nodes: _Nodes, start: int, order: Any) -> pa.Table:
    size, k = nodes[0].shape
    ids = as_arrow(np.arange(start, start + size, dtype=np.int64))
    shares = as_lists(np.arange(size + 1) * k, nodes[0][:, order].astype(np.float32).ravel())
    return pa.Table.from_arrays([ids, shares], ["node", "shares"])
