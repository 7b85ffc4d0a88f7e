"""Sparse graphs with planted overlapping communities, drawn in time that grows with the edges."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Planted:
    """A recipe: each node has one community, or with probability `mixed` splits between two."""

    nodes: int
    k: int
    degree: float
    mixed: float = 0.3
    #: P off its unit diagonal.
    between: float = 0.05
    #: The Pareto shape of θ; without one, θ is uniform on (0.5, 1).
    hubs: float | None = None
    #: The part of the edges that weigh −1 and run between communities.
    negative: float = 0.0

    @property
    def edges(self) -> int:
        return round(self.nodes * self.degree / 2)

    def parameters(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Π and θ."""
        rng = np.random.default_rng([seed, 0])
        nodes = np.arange(self.nodes)
        home = rng.integers(self.k, size=self.nodes)
        other = (home + rng.integers(1, self.k, size=self.nodes)) % self.k
        ratio = np.where(rng.random(self.nodes) < self.mixed, rng.uniform(0.3, 0.7, self.nodes), 1)
        shares = np.zeros((self.nodes, self.k), np.float32)
        shares[nodes, home], shares[nodes, other] = ratio, 1 - ratio
        if self.hubs is None:
            return shares, rng.uniform(0.5, 1, self.nodes)
        return shares, np.minimum(1 + rng.pareto(self.hubs, self.nodes), np.sqrt(self.nodes))

    def draw(
        self, shares: np.ndarray, theta: np.ndarray, count: int, seed: int, part: int = 0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`count` shuffled rows (source, target, weight), drawn in proportion to Ω."""
        rng = np.random.default_rng([seed, 1, part])
        negatives = round(count * self.negative)
        off_diagonal = 1 - np.eye(self.k)
        positive = _pairs(
            shares, theta, np.eye(self.k) + self.between * off_diagonal, count - negatives, rng
        )
        ends = np.hstack([positive, _pairs(shares, theta, off_diagonal, negatives, rng)])
        order = rng.permutation(count)
        return ends[0, order], ends[1, order], np.where(order < count - negatives, 1.0, -1.0)


def _pairs(
    shares: np.ndarray, theta: np.ndarray, blocks: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw a pair of communities for each edge, and then a node from each."""
    k = len(blocks)
    volumes = theta @ shares
    odds = (blocks * np.outer(volumes, volumes)).ravel()
    communities = np.stack(np.divmod(rng.choice(k * k, count, p=odds / odds.sum()), k))
    ends = np.empty((2, count), np.int64)
    for community in range(k):
        own = communities == community
        drawn = rng.multinomial(
            own.sum(), theta * shares[:, community] / volumes[community] * (1 - 1e-12)
        )
        ends[own] = rng.permutation(np.repeat(np.arange(len(theta)), drawn))
    return ends
