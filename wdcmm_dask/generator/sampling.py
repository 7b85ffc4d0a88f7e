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
    """The pairs of a left and a right node; where the ranges are the same, with left < right."""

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

    def own(self, pairs: Pairs) -> Pairs:
        kept = pairs[0] < pairs[1] if self.same else slice(None)
        return pairs[0][kept], pairs[1][kept]


def draw_tile(
    tile: Tile, distribution: Distribution, mask: Any, rng: Generator
) -> tuple[Pairs, np.ndarray]:
    """Pairs and weights. `mask` is the chance that a pair is kept, or the `Pairs` that are."""
    rates = tile.blocks * np.outer(tile.left.sum(axis=0), tile.right.sum(axis=0))
    if isinstance(mask, tuple):
        pairs = tile.own(mask)
    elif distribution.name not in COUNTS or 4 * rates.sum() > mask * tile.size:
        pairs = tile.own(np.divmod(_kept_numbers(tile.size, mask, rng), len(tile.right)))
    else:
        if distribution.name == "poisson":
            pairs, weights = _hits(tile, rates, rng)
        else:
            pairs, weights = _thinned(tile, rates, distribution, rng)
        return pairs, weights if mask == 1 else weights * (rng.random(len(weights)) < mask)
    return pairs, distribution.draw(rng, tile.means(pairs))


def _kept_numbers(size: int, chance: float, rng: Generator) -> np.ndarray:
    """Each number below `size` with this chance, found by skipping from one to the next."""
    runs = [np.array([-1])]
    while runs[-1][-1] < size:
        runs.append(runs[-1][-1] + rng.geometric(chance, 16 + int(size * chance / 2)).cumsum())
    numbers = np.concatenate(runs)[1:]
    return numbers[numbers < size]


def _hits(tile: Tile, rates: np.ndarray, rng: Generator) -> tuple[Pairs, np.ndarray]:
    """A Poisson count for every pair: events for two communities, and then a node from each."""
    counts = rng.poisson(rates / (1 + tile.same))
    one = _members(tile.left, counts.sum(axis=1), rng)
    communities = np.tile(np.arange(len(counts), dtype=np.uint16), len(counts)).repeat(
        counts.ravel()
    )
    other = np.empty_like(one)
    other[np.argsort(communities, kind="stable")] = _members(tile.right, counts.sum(axis=0), rng)
    if tile.same:
        one, other = tile.own((np.minimum(one, other), np.maximum(one, other)))
    keys, repeats = np.unique(one * len(tile.right) + other, return_counts=True)
    return np.divmod(keys, len(tile.right)), repeats.astype(np.float64)


def _members(rows: np.ndarray, counts: np.ndarray, rng: Generator) -> np.ndarray:
    """For each community in turn, that many nodes, drawn by their weight in it."""
    drawn = [np.empty(0, np.int64)]
    for weights, count in zip(rows.T[counts > 0], counts[counts > 0], strict=True):
        members = np.flatnonzero(weights)
        chances = weights[members] / weights.sum() * (1 - 1e-12)
        drawn.append(rng.permutation(members.repeat(rng.multinomial(count, chances))))
    return np.concatenate(drawn)


def _thinned(
    tile: Tile, rates: np.ndarray, distribution: Distribution, rng: Generator
) -> tuple[Pairs, np.ndarray]:
    """Poisson hits name more pairs than will have an edge; each hit is then given its weight."""
    boost = max(1.0, float(distribution.hazard(np.array(_HEAVY))) / _HEAVY)
    pairs, _ = _hits(tile, boost * rates, rng)
    # A pair is heavy where θ(left) θ(right) max P > _HEAVY.
    needed, thetas = _HEAVY / (tile.blocks.max() * tile.left.sum(axis=1)), tile.right.sum(axis=1)
    light = thetas[pairs[1]] <= needed[pairs[0]]
    pairs = pairs[0][light], pairs[1][light]
    means = tile.means(pairs)
    weights = distribution.from_the_top(means, rng.random(len(means)) * -np.expm1(-boost * means))

    order = np.argsort(-thetas, kind="stable")
    partners = np.searchsorted(-thetas[order], -needed)
    ranks = np.arange(partners.sum()) - np.repeat(partners.cumsum() - partners, partners)
    heavy = tile.own((np.repeat(np.arange(len(needed)), partners), order[ranks]))
    one, other = (np.concatenate(ends) for ends in zip(pairs, heavy, strict=True))
    return (one, other), np.concatenate([weights, distribution.draw(rng, tile.means(heavy))])
