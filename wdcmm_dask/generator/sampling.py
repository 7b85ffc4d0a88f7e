"""Draw the edges between two ranges of nodes, in time that grows with the edges."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from wdcmm_dask.generator.distributions import COUNTS, Distribution

#: A pair whose mean may exceed this is drawn by itself, and not by thinning.
_HEAVY = 0.5
_BATCH = 1 << 16

#: Positions in the left and in the right range.
Pairs = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Tile:
    """The pairs of a left and a right range of nodes. If `same`, only those with left < right."""

    #: The two ranges' rows of ΘΠ.
    left: np.ndarray
    right: np.ndarray
    same: bool
    blocks: np.ndarray

    @property
    def size(self) -> int:
        return len(self.left) * len(self.right)

    def means(self, pairs: Pairs) -> np.ndarray:
        mixed, means = self.left @ self.blocks, np.empty(len(pairs[0]))
        for at in range(0, len(means), _BATCH):
            one, other = (ends[at : at + _BATCH] for ends in pairs)
            means[at : at + _BATCH] = np.einsum("ij,ij->i", mixed[one], self.right[other])
        return means

    def valid_pairs(self, pairs: Pairs) -> Pairs:
        kept = pairs[0] < pairs[1] if self.same else slice(None)
        return pairs[0][kept], pairs[1][kept]


def draw_tile(
    tile: Tile, distribution: Distribution, mask: Any, rng: Generator
) -> tuple[Pairs, np.ndarray]:
    """Return pairs and their weights. `mask` is the chance to keep a pair, or the kept `Pairs`."""
    rates = tile.blocks * np.outer(tile.left.sum(axis=0), tile.right.sum(axis=0))
    if isinstance(mask, tuple):
        pairs = tile.valid_pairs(mask)
    elif distribution.name not in COUNTS or 4 * rates.sum() > mask * tile.size:
        pairs = tile.valid_pairs(np.divmod(_sample_indices(tile.size, mask, rng), len(tile.right)))
    else:
        if distribution.name == "poisson":
            pairs, weights = _draw_poisson(tile, rates, rng)
        else:
            pairs, weights = _draw_by_thinning(tile, rates, distribution, rng)
        return pairs, weights if mask == 1 else weights * (rng.random(len(weights)) < mask)
    return pairs, distribution.draw(rng, tile.means(pairs))


def _sample_indices(size: int, chance: float, rng: Generator) -> np.ndarray:
    """Return each index below `size` with this chance, by drawing the gaps between them."""
    runs = [np.array([-1])]
    while runs[-1][-1] < size:
        runs.append(runs[-1][-1] + rng.geometric(chance, 16 + int(size * chance / 2)).cumsum())
    numbers = np.concatenate(runs)[1:]
    return numbers[numbers < size]


def _draw_poisson(tile: Tile, rates: np.ndarray, rng: Generator) -> tuple[Pairs, np.ndarray]:
    """Return the pairs with a nonzero Poisson count, and their counts.

    Events are drawn for each two communities, and then each event draws a node from both.
    """
    counts = rng.poisson(rates / (1 + tile.same))
    one = _draw_members(tile.left, counts.sum(axis=1), rng)
    k = len(counts)
    communities = np.tile(np.arange(k, dtype=np.uint16), k).repeat(counts.ravel())
    other = np.empty_like(one)
    by_community = np.argsort(communities, kind="stable")
    other[by_community] = _draw_members(tile.right, counts.sum(axis=0), rng)
    if tile.same:
        one, other = tile.valid_pairs((np.minimum(one, other), np.maximum(one, other)))
    keys, repeats = np.unique(one * len(tile.right) + other, return_counts=True)
    return np.divmod(keys, len(tile.right)), repeats.astype(np.float64)


def _draw_members(rows: np.ndarray, counts: np.ndarray, rng: Generator) -> np.ndarray:
    """Draw `counts[c]` nodes from each community c in turn, by their weight in it."""
    drawn = [np.empty(0, np.int64)]
    for weights, count in zip(rows.T[counts > 0], counts[counts > 0], strict=True):
        members = np.flatnonzero(weights)
        chances = weights[members] / weights.sum() * (1 - 1e-12)
        drawn.append(rng.permutation(members.repeat(rng.multinomial(count, chances))))
    return np.concatenate(drawn)


def _draw_by_thinning(
    tile: Tile, rates: np.ndarray, distribution: Distribution, rng: Generator
) -> tuple[Pairs, np.ndarray]:
    """Draw other counts than Poisson: oversample Poisson pairs, and then draw their weights."""
    boost = max(1.0, float(distribution.hazard(np.array(_HEAVY))) / _HEAVY)
    pairs, _ = _draw_poisson(tile, boost * rates, rng)
    # A pair is heavy where θ(left) θ(right) max P > _HEAVY.
    needed, thetas = _HEAVY / (tile.blocks.max() * tile.left.sum(axis=1)), tile.right.sum(axis=1)
    light = thetas[pairs[1]] <= needed[pairs[0]]
    pairs = pairs[0][light], pairs[1][light]
    means = tile.means(pairs)
    weights = distribution.upper_quantile(means, rng.random(len(means)) * -np.expm1(-boost * means))

    order = np.argsort(-thetas, kind="stable")
    partners = np.searchsorted(-thetas[order], -needed)
    ranks = np.arange(partners.sum()) - np.repeat(partners.cumsum() - partners, partners)
    heavy = tile.valid_pairs((np.repeat(np.arange(len(needed)), partners), order[ranks]))
    one, other = (np.concatenate(ends) for ends in zip(pairs, heavy, strict=True))
    return (one, other), np.concatenate([weights, distribution.draw(rng, tile.means(heavy))])
