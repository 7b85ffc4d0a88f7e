"""Draw a graph on the workers: nodes in ranges, and edges in a tile for each two ranges.

The recipe alone sets the ranges and their seeds, so any cluster draws the same graph.
"""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement, pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.edges.arrow import as_arrow, as_lists
from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.model.distributions import COUNTS, Distribution
from wdcmm_dask.model.many import draw_many
from wdcmm_dask.model.recipe import MAX_EDGES, Recipe, too_many_edges
from wdcmm_dask.model.sampling import Pairs, Tile, draw_tile

#: The edges of a tile, and the shares of a range, that one task holds.
TILE_EDGES, _RANGE_SHARES = 2_500_000, 20_000_000

#: Π and θ of a range.
_Nodes = tuple[np.ndarray, np.ndarray]


def draw(recipe: Recipe, runner: Runner) -> tuple[Parts, Parts]:
    """The tables of the edges, and those of the true shares."""
    if recipe.is_many:
        return draw_many(recipe, runner)
    spans = _ranges(recipe)
    if recipe.shares is None:
        nodes = runner.map(recipe.parameters, spans)
    else:
        nodes = runner.send([(recipe.shares[span], recipe.theta[span]) for span in spans])
    layers = _layers(recipe, runner.sum(_volumes, nodes))
    tiles = list(combinations_with_replacement(range(len(spans)), 2))
    masks = [_part_of(recipe.mask, spans[one], spans[other]) for one, other in tiles]
    edges = runner.map(
        _edge_table,
        [[nodes[one], nodes[other]] for one, other in tiles],
        [(spans[one].start, spans[other].start) for one, other in tiles],
        masks if isinstance(recipe.mask, float) else runner.send(masks),
        layers=layers,
        law=recipe.law,
        loops=recipe.self_loops == "keep",
        seed=recipe.seed,
    )
    return edges, runner.map(_truth_table, nodes, [span.start for span in spans])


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
    if edges > MAX_EDGES:
        raise too_many_edges(edges)
    count = max(math.ceil(math.sqrt(2 * edges / TILE_EDGES)), -(-nodes * recipe.k // _RANGE_SHARES))
    return [range(*ends) for ends in pairwise(nodes * at // count for at in range(count + 1))]


def _volumes(nodes: _Nodes) -> np.ndarray:
    return np.einsum("i,ij->j", nodes[1], nodes[0])


def _layers(recipe: Recipe, volumes: np.ndarray) -> list[np.ndarray]:
    """The scaled P of the positive edges, and of any negative ones."""
    positive, apart = recipe.block_matrix, 1 - np.eye(recipe.k)
    if recipe.degree is None:
        positive = positive * (recipe.scale or 1)
    else:
        weight = recipe.nodes * recipe.degree * (1 - recipe.negative)
        positive = positive * weight / (volumes @ positive @ volumes)
    if not recipe.negative or not volumes @ apart @ volumes:
        return [positive]
    weight = volumes @ positive @ volumes * recipe.negative / (1 - recipe.negative)
    return [positive, apart * weight / (volumes @ apart @ volumes)]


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
    seed: int,
) -> pa.Table:
    rng = np.random.default_rng([seed, 1, *starts])
    left, right = (shares * theta[:, None] for shares, theta in sides)
    same, signed = starts[0] == starts[1], len(layers) > 1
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
    kept = slice(None) if weights.all() else weights != 0
    columns = one[kept] + starts[0], other[kept] + starts[1], weights[kept].astype(np.float64)
    return pa.Table.from_arrays(list(map(as_arrow, columns)), ["source", "target", "weight"])


def _truth_table(nodes: _Nodes, start: int) -> pa.Table:
    (size, k), shares = nodes[0].shape, nodes[0].astype(np.float32).ravel()
    ids = as_arrow(np.arange(start, start + size, dtype=np.int64))
    return pa.Table.from_arrays(
        [ids, as_lists(np.arange(size + 1) * k, shares)], ["node", "shares"]
    )
