"""How much a partition tells of a graph: the nats that it saves in describing the edges.

The model is a planted partition with the graph's degrees: edges fall at one rate inside each
community, and at another between them. The evidence is its log-likelihood over that of a graph
with no communities, less the cost of naming each node's community and each rate. In a random
graph no partition has any.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wdcmm_dask.engine.runner import Parts, Ref
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.labels import weight_at_home
from wdcmm_dask.partition.contraction import sums_by_label


@dataclass(frozen=True)
class Weighed:
    k: int
    #: In nats for each node with an edge: the evidence, and the cost of naming its community.
    evidence: float
    entropy: float
    modularity: float
    #: The part of the weight that chance would put inside; a resolution multiplies it.
    chance: float
    #: The resolution at which modularity is this model's likelihood (Newman, 2016).
    resolution: float


@dataclass(frozen=True, eq=False)
class Weigher:
    """Weighs partitions of one graph."""

    matrix: Matrix
    #: Each block's (1, rows) counts of positive edges.
    counts: Parts
    #: The weight that is worth one independent edge: for the positive and the negative weights,
    #: and for the bare positive edges.
    units: tuple[float, float, float]

    @staticmethod
    def of(matrix: Matrix) -> "Weigher":
        runner = matrix.runner
        counts, sums = runner.unzip(runner.map(_moments, matrix.blocks, matrix.degrees), 2)
        totals, squares, degree_squares = np.sum(runner.gather(sums), axis=0)
        totals = np.maximum(totals, 1e-300)
        # The variance of a pair's weight over its mean, as in a quasi-Poisson model.
        units = np.maximum(squares - (degree_squares / totals) ** 2, 0.05 * squares) / totals
        return Weigher(matrix, counts, tuple(np.maximum(units, 1e-37).astype(np.float32).tolist()))

    def weigh(self, labels: Ref) -> Ref:
        """A `Weighed`, on a worker."""
        matrix = self.matrix
        inside = matrix.runner.map(_at_home, matrix.blocks, labels=labels)
        return matrix.runner.call(_weighed, labels, inside, matrix.degrees, self.counts, self.units)


def _moments(block: Block, degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    weights, counts = block.weights, np.diff(block.indptr).astype(np.float64)
    negative = weights[weights < 0] if degrees[1].any() else weights[:0]
    if len(negative):
        rows = np.searchsorted(block.indptr, np.flatnonzero(weights < 0), side="right") - 1
        counts -= np.bincount(rows, minlength=block.rows)
    every, below = (np.einsum("i,i", each, each, dtype=np.float64) for each in (weights, negative))
    layers = np.vstack([degrees, counts])
    squares = [every - below, below, counts.sum()]
    return counts[None], np.array([layers.sum(axis=1), squares, (layers**2).sum(axis=1)])


def _at_home(block: Block, labels: np.ndarray) -> np.ndarray:
    return weight_at_home(*block.arrays, block.start, labels)


def _weighed(
    labels: np.ndarray,
    inside: Sequence[np.ndarray],
    degrees: Sequence[np.ndarray],
    counts: Sequence[np.ndarray],
    units: tuple[float, float, float],
) -> Weighed:
    net, against, edges = sums_by_label(labels, inside)
    (positive, negative), (ends,) = sums_by_label(labels, degrees), sums_by_label(labels, counts)
    sizes = np.bincount(labels)[positive + negative > 0]
    nodes = sizes.sum()
    # Either the weights or the bare edges may be what shows the communities.
    saved = max(_saved(net + against, positive, units[0]), _saved(edges, ends, units[2]))
    saved += _saved(against.sum(keepdims=True), negative, units[1])
    naming = -(sizes * np.log(sizes / nodes)).sum()
    expected = [_expected(volumes).sum() for volumes in (positive, negative)]
    total = positive.sum() + negative.sum()
    return Weighed(
        len(sizes),
        float((saved - naming) / nodes),
        float(naming / nodes),
        float((net.sum() - expected[0] + expected[1]) / total),
        float((expected[0] - expected[1]) / total),
        _resolution((net + against).sum(), expected[0], positive.sum()),
    )


def _expected(volumes: np.ndarray) -> np.ndarray:
    """The weight that chance would put inside each community."""
    return volumes**2 / max(volumes.sum(), 1e-300)


def _saved(inside: np.ndarray, volumes: np.ndarray, unit: float) -> float:
    """With one value `inside`, all communities share a rate."""
    if not (total := volumes.sum()):
        return 0.0
    expected = _expected(volumes) if len(inside) > 1 else _expected(volumes).sum(keepdims=True)
    found, chance = (np.append(each, total - each.sum()) for each in (inside, expected))
    seen = (found > 1e-12 * total) & (chance > 0)
    # Every edge is counted from both of its ends.
    likelihood = (found[seen] * np.log(found[seen] / chance[seen])).sum() / (2 * unit)
    return float(likelihood - np.log1p(np.maximum(inside, 0) / (2 * unit)).sum() / 2)


def _resolution(inside: float, expected: float, total: float) -> float:
    if not 0 < expected < inside:
        return 1.0
    # With no edge between communities, the rate there is taken to be very low and not zero.
    within, between = inside / expected, max(total - inside, 1e-4 * total) / (total - expected)
    return float(np.float32((within - between) / np.log(within / between)))
