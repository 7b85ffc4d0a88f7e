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
from wdcmm_dask.generator.ranges import Writer, edge_tables, even_ranges, with_sides
from wdcmm_dask.generator.recipe import MAX_EDGES, Recipe, too_many_edges
from wdcmm_dask.generator.sampling import Pairs, Tile, draw_tile
from wdcmm_dask.membership.pairing import heaviest_diagonal

#: The edges of a tile, and the shares of a range, that one task holds.
TILE_EDGES, _RANGE_SHARES = 2_500_000, 20_000_000

#: Π and θ of a range.
_Nodes = tuple[np.ndarray, np.ndarray]


def draw(recipe: Recipe, runner: Runner, write: Writer | None = None) -> tuple[Parts, Parts]:
    """The tables of the edges, or what `write` returns for them; and those of the true shares."""
    if recipe.is_many:
        return draw_many(recipe, runner, write)
    spans = _ranges(recipe)
    if recipe.shares is None:
        nodes = runner.map(recipe.parameters, spans)
    else:
        nodes = runner.map(identity, [(recipe.shares[span], recipe.theta[span]) for span in spans])
    far_spans, far = spans, nodes
    if recipe.bipartite:
        far_spans = even_ranges(recipe.targets, len(spans))
        far = runner.map(recipe.parameters, far_spans, side=1)
    layers = _layers(recipe, runner.sum(_volumes, nodes), runner.sum(_volumes, far))
    tiles = [
        (one, other)
        for one, other in product(range(len(spans)), range(len(far)))
        if one <= other or recipe.is_two_sided
    ]
    masks = [_part_of(recipe.mask, spans[one], far_spans[other]) for one, other in tiles]
    edges = edge_tables(
        runner,
        write,
        _edge_table,
        [[nodes[one], far[other]] for one, other in tiles],
        [(spans[one].start, far_spans[other].start) for one, other in tiles],
        masks if isinstance(recipe.mask, float) else runner.map(identity, masks),
        layers=layers,
        law=recipe.law,
        loops=recipe.self_loops == "keep" or recipe.bipartite,
        two_sided=recipe.is_two_sided,
        seed=recipe.seed,
    )
    truth = runner.map(_truth_table, nodes, [span.start for span in spans], order=slice(None))
    if not recipe.is_two_sided:
        return edges, truth
    # A group of sources makes a community with the targets that it prefers.
    order = heaviest_diagonal(recipe.block_matrix)
    targets = runner.map(_truth_table, far, [span.start for span in far_spans], order=order)
    return edges, with_sides(runner, truth, targets)


def _ranges(recipe: Recipe) -> list[range]:
    nodes, mask = recipe.nodes, recipe.mask
    edges = mask * nodes**2 / 2 if isinstance(mask, float) else mask.nnz / 2
    if recipe.degree is not None:
        edges = min(edges, nodes * recipe.degree / 2)
    elif recipe.distribution in COUNTS:
        sample = recipe.parameters(range(min(nodes, 10_000))) if recipe.shares is None else None
        shares, theta = sample or (recipe.shares, recipe.theta)
        volumes = theta @ shares * nodes / len(theta)
        edges = min(edges, (recipe.scale or 1) * volumes @ recipe.block_matrix @ volumes / 2)
    edges *= 1 + recipe.is_two_sided
    if edges > MAX_EDGES:
        raise too_many_edges(edges)
    count = max(math.ceil(math.sqrt(2 * edges / TILE_EDGES)), -(-nodes * recipe.k // _RANGE_SHARES))
    return even_ranges(nodes, count)


def _volumes(nodes: _Nodes) -> np.ndarray:
    return np.einsum("i,ij->j", nodes[1], nodes[0])


def _layers(recipe: Recipe, volumes: np.ndarray, far: np.ndarray) -> list[np.ndarray]:
    """The scaled P of the positive edges, and of any negative ones."""
    positive = recipe.block_matrix
    apart = 1 - np.roll(np.eye(recipe.k), int(bool(recipe.directed)), axis=1)
    if recipe.degree is None:
        positive = positive * (recipe.scale or 1)
    else:
        weight = recipe.nodes * recipe.degree * (1 - recipe.negative)
        positive = positive * weight / (volumes @ positive @ far)
    if not recipe.negative or not volumes @ apart @ far:
        return [positive]
    weight = volumes @ positive @ far * recipe.negative / (1 - recipe.negative)
    return [positive, apart * weight / (volumes @ apart @ far)]


def _part_of(mask: Any, rows: range, columns: range) -> float | Pairs:
    if isinstance(mask, float):
        return mask
    one, other = mask[rows.start : rows.stop, columns.start : columns.stop].nonzero()
    return one.astype(np.int64), other.astype(np.int64)


def _edge_table(
    sides: Sequence[_Nodes],
    starts: tuple[int, int],
    mask: float | Pairs,
    layers: list[np.ndarray],
    law: Distribution,
    loops: bool,
    two_sided: bool,
    seed: int,
) -> pa.Table:
    rng = np.random.default_rng([seed, 1, *starts])
    left, right = (shares * theta[:, None] for shares, theta in sides)
    same, signed = starts[0] == starts[1] and not two_sided, len(layers) > 1
    drawn = []
    for sign, blocks in zip((1, -1), layers, strict=False):
        tile = Tile(left, right, same, blocks)
        # Both layers lose the same pairs, so there a random mask waits until they are added.
        pairs, weights = draw_tile(tile, law, 1.0 if signed and np.isscalar(mask) else mask, rng)
        drawn.append((*pairs, sign * weights))
        if loops and same:
            own = np.arange(len(left))
            drawn.append((own, own, sign * law.draw(rng, tile.means((own, own)))))
    one, other, weights = (np.concatenate(each) for each in zip(*drawn, strict=True))
    if signed:
        keys, pair = np.unique(one * len(right) + other, return_inverse=True)
        (one, other), weights = np.divmod(keys, len(right)), np.bincount(pair, weights, len(keys))
        if isinstance(mask, float):
            weights = weights * ((rng.random(len(keys)) < mask) | (same & (one == other)))
    if two_sided and not loops:
        weights = weights * (one + starts[0] != other + starts[1])
    kept = slice(None) if weights.all() else weights != 0
    columns = one[kept] + starts[0], other[kept] + starts[1], weights[kept].astype(np.float64)
    return pa.Table.from_arrays(list(map(as_arrow, columns)), ["source", "target", "weight"])


def _truth_table(nodes: _Nodes, start: int, order: Any) -> pa.Table:
    (size, k), shares = nodes[0].shape, nodes[0][:, order].astype(np.float32).ravel()
    ids = as_arrow(np.arange(start, start + size, dtype=np.int64))
    return pa.Table.from_arrays(
        [ids, as_lists(np.arange(size + 1) * k, shares)], ["node", "shares"]
    )
