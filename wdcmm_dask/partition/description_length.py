"""How much a partition tells of a graph: the nats that it saves in describing the edges.

The model is a planted partition with the graph's degrees: edges fall at one rate inside each
community, and at another between them. The evidence is its log-likelihood over that of a graph
with no communities, less the cost of naming each node's community and each rate. In a random
graph no partition has any.

There are three layers: the positive weights, the negative weights, and the bare positive edges.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.bitset import Bitset
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.labels import (
    Sums,
    add_sums,
    by_label_range,
    count_labels,
    places_in,
    sums_among,
)
from wdcmm_dask.graph.matrix import Matrix, squared_volumes
from wdcmm_dask.kernels.labels import SUMS, add_lanes, add_nodes, internal_weights
from wdcmm_dask.kernels.simd import LANES
from wdcmm_dask.membership.dense_fit import DenseFit
from wdcmm_dask.partition.dendrogram import DendrogramCut
from wdcmm_dask.partition.dispersion import Dispersion, dispersion_of

#: The score charges this part of the cost of naming. At the full cost, small dense groups are lost
#: among large loose ones.
_CHARGED = 0.7


#: A small map from row parts to one of k communities for each node, or −1 for none.
Labelling = DenseFit | DendrogramCut


@dataclass(frozen=True)
class PartitionScore:
    k: int
    #: In nats for each node with an edge: the evidence, and the cost of naming its community.
    evidence: float
    entropy: float
    #: The figure by which candidates are compared. It charges less for naming than the evidence
    #: does, and nothing for a node with one neighbour, which only follows that. It favours clean
    #: borders.
    score: float
    #: The edges between communities, over what chance would put there; 0 in a dense graph.
    blur: float
    #: Whether the evidence rules chance out, at odds of n² to 1 for n nodes.
    is_significant: bool
    #: The part of the nodes with a positive edge that have no community.
    unassigned: float
    modularity: float
    #: The part of the weight that chance would put inside; a resolution multiplies it.
    chance: float
    #: The resolution at which modularity is this model's likelihood (Newman, 2016).
    resolution: float
    #: Whether edges run within the communities, in the layer that tells the most.
    is_assortative: bool
    #: The evidence of the weights, even where the bare edges have more.
    by_weights: float = 0.0
    #: The positive weight between communities, over what chance would put there.
    background: float = 0.0

    def modularity_at(self, resolution: float) -> float:
        return self.modularity + (1 - resolution) * self.chance


@dataclass(frozen=True, eq=False)
class DescriptionLength:
    """Scores partitions of one graph."""

    matrix: Matrix
    #: The number of positive edges of each row, by block.
    counts: Parts
    dispersion: Dispersion
    #: Whether `score` leaves the factor for clean borders out, which favours broad communities.
    ignores_borders: bool = False

    @staticmethod
    def of(matrix: Matrix) -> "DescriptionLength":
        return DescriptionLength(matrix, *dispersion_of(matrix))

    def score(self, labels: Parts) -> PartitionScore:
        """Return the score of a partition with any number of communities."""
        matrix, runner = self.matrix, self.matrix.runner
        k, parts = count_labels(runner, labels), (matrix.degrees, self.counts)
        sums = runner.map(_block_sums, matrix.blocks, matrix.neighbour_values(labels), *parts, k=k)
        ranges = by_label_range(runner, sums, k + 1, sums_among)
        owned = runner.map(_add_label_range, *ranges, sides=1 + matrix.is_two_sided)
        del sums, ranges
        fit = runner.gather(runner.call(_score_parts, owned, self.dispersion))
        if self.ignores_borders:
            return replace(fit, score=fit.score / clean_borders(fit.blur))
        return fit

    def score_each(self, partitions: Sequence[tuple[Labelling, Parts]]) -> list[PartitionScore]:
        """Return the scores of partitions with few communities; 16 share a pass over the edges."""
        matrix, runner, found = self.matrix, self.matrix.runner, []
        for first in range(0, len(partitions), LANES):
            maps, rows = zip(*partitions[first : first + LANES], strict=True)
            lanes = runner.map(_in_lanes, list(zip(*rows, strict=True)), maps=maps)
            parts = matrix.blocks, matrix.neighbour_values(lanes), matrix.degrees, self.counts
            shape = len(maps), max(each.k for each in maps) + 1
            sums = runner.sum(_lane_sums, *parts, shape=shape)
            found += [_score_sums(each, self.dispersion) for each in sums]
        return found


def clean_borders(blur: float) -> float:
    """Return the score's factor: 1 if no edge runs between communities, and ½ if chance's do."""
    return 1 - math.sqrt(blur) / 2


def _block_sums(
    block: Block, labels: np.ndarray, degrees: np.ndarray, counts: np.ndarray, k: int
) -> Sums:
    own = block.of_rows(labels) % np.int32(k + 1)
    used = Bitset.of([own], k + 1)
    sums = np.zeros((len(used), 1 + (block.sides is not None), SUMS))
    _add(block, labels, places_in(own, used), degrees, counts, sums)
    return used.members(), sums.reshape(len(sums), -1)


def _add_label_range(span: tuple[int, int], sums: Sequence[Sums], sides: int) -> np.ndarray:
    add_sums(table := np.zeros((span[1] - span[0], sides * SUMS)), span[0], sums)
    return table.reshape(-1, sides, SUMS)


def _score_parts(parts: Sequence[np.ndarray], dispersion: Dispersion) -> PartitionScore:
    return _score_sums(np.concatenate(parts), dispersion)


def _add(
    block: Block,
    labels: np.ndarray,
    places: np.ndarray,
    degrees: np.ndarray,
    counts: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add the nodes' figures to their `places` in `sums`, which has a row for each side there."""
    rows = places if block.sides is None else 2 * places + block.sides
    add_nodes(rows, internal_weights(block.csr, labels), degrees, counts, sums.reshape(-1, SUMS))


def _in_lanes(rows: Sequence[Any], maps: Sequence[Labelling]) -> np.ndarray:
    """Return a column for each labelling. One alone is not padded, so that it fits the cache."""
    if len(maps) == 1:
        return maps[0].labels(rows[0]).astype(np.int32)[:, None]
    lanes = np.zeros((LANES, len(rows[0])), np.int16)
    for lane, own, labelling in zip(lanes, rows, maps, strict=False):
        lane[:] = labelling.labels(own)
    return np.ascontiguousarray(lanes.T)


def _lane_sums(
    block: Block, lanes: np.ndarray, degrees: np.ndarray, counts: np.ndarray, shape: tuple[int, int]
) -> np.ndarray:
    sums = np.zeros((*shape, 1 + (block.sides is not None), SUMS))
    if len(sums) == 1:
        _add(block, lanes.ravel(), block.of_rows(lanes)[:, 0], degrees, counts, sums[0])
    else:
        add_lanes(block.csr, block.side_of_rows, lanes, degrees, counts, sums)
    return sums


def _score_sums(sums: np.ndarray, dispersion: Dispersion) -> PartitionScore:
    """Return the score from each community's sums. The last row is for the unassigned nodes."""
    # These have a row for each layer, and a column for each community.
    inside, volumes, squares, counts = np.split(sums.sum(axis=1).T, [3, 6, 9])
    # `tied` counts the nodes with a positive edge, and `branching` those with several.
    sizes, tied, branching = counts
    units, nodes, totals = dispersion.units, dispersion.nodes, volumes.sum(axis=1)
    pairs = squared_volumes(sums[:, :, 3:6].transpose(1, 2, 0))
    # No node has an edge to itself, so chance is given none either.
    loops = squares * (sums.shape[1] == 1)
    rates = totals / np.maximum(totals**2 - loops.sum(axis=1), 1e-300)
    chance = np.maximum(pairs - loops, 0) * rates[:, None]
    inside, chance, pairs = inside[:, :-1], chance[:, :-1], pairs[:, :-1]

    weights, edges = (_nats_saved(inside[at], chance[at], totals[at], units[at]) for at in (0, 2))
    against = _nats_saved(inside[1:2].sum(axis=1), chance[1:2].sum(axis=1), totals[1], units[1])
    # Either the weights or the bare edges may be what shows the communities.
    saved = (np.array([weights, edges]) + against) / dispersion.redundancy
    k, naming = int(np.count_nonzero(sizes[:-1])), _naming_cost(sizes)

    expected = pairs.sum(axis=1) / np.maximum(totals, 1e-300)
    inside, total = inside.sum(axis=1), max(totals[0] + totals[1], 1e-300)
    # In each layer, the weight between communities over what chance would put there.
    stray = (totals - inside) / np.maximum(totals - chance.sum(axis=1), 1e-9 * totals + 1e-300)
    crossing = np.clip(min(stray[0], stray[2]), 0, 1)
    blur = 0 if dispersion.is_dense else crossing * dispersion.variance
    modularity = (inside[0] - inside[1] - expected[0] + expected[1]) / total
    # The communities' numbers say nothing, so all k! ways to number them are one partition.
    evidence = (saved - naming + math.lgamma(k + 1)) / nodes
    figures = {
        "evidence": evidence.max(),
        "entropy": naming / nodes,
        "score": (saved.max() - _CHARGED * _naming_cost(branching)) / nodes * clean_borders(blur),
        "blur": blur,
        "unassigned": tied[-1] / max(tied.sum(), 1),
        "modularity": modularity,
        "chance": (expected[0] - expected[1]) / total,
        "resolution": _resolution(inside[0], expected[0], totals[0]),
        "by_weights": evidence[0],
        "background": stray[0],
    }
    # Single precision hides the last bits of the sums, which depend on the layout.
    figures = {name: float(np.float32(value)) for name, value in figures.items()}
    is_by_edges = edges > max(weights + against, naming)
    within = np.float32(stray[2]) < 1 if is_by_edges else figures["modularity"] >= 0
    is_significant = figures["evidence"] * nodes > 2 * math.log(nodes)
    # A node that has only negative edges is left alone, and is no community.
    k = int(np.count_nonzero(tied[:-1])) or k
    return PartitionScore(k, is_assortative=bool(within), is_significant=is_significant, **figures)


def _naming_cost(sizes: np.ndarray) -> float:
    """Return the nats that it takes to say which of the communities each node is in."""
    return float(-(sizes * np.log(np.maximum(sizes, 1) / max(sizes.sum(), 1))).sum())


def _nats_saved(inside: np.ndarray, expected: np.ndarray, total: float, unit: float) -> float:
    """Return one layer's log-likelihood ratio, less the cost of a rate for each of `inside`."""
    if not total:
        return 0.0
    found, chance = (np.append(each, total - each.sum()) for each in (inside, expected))
    seen = (found > 1e-12 * total) & (chance > 0)
    # Every edge is counted from both of its ends.
    likelihood = (found[seen] * np.log(found[seen] / chance[seen])).sum() / (2 * unit)
    return float(likelihood - np.log1p(np.maximum(inside, 0) / (2 * unit)).sum() / 2)


def _resolution(inside: float, expected: float, total: float) -> float:
    if not 0 < expected < min(inside, total):
        return 1.0
    # With no edge between communities, the rate there is taken to be very low and not zero.
    within, between = inside / expected, max(total - inside, 1e-4 * total) / (total - expected)
    return float((within - between) / np.log(within / between)) if within > between else 1.0
