"""Learn the weights of layers by cross-validation, where the user does not give them.

A layer's weight grows with the logarithm of its rate inside the communities over its rate between
them (Pamfil, Howison, Lambiotte and Porter, 2019), and with the part of its edges that follow them.
Communities are fitted to noise too, so both are measured on pairs that were held out of the fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.components import alone
from wdcmm_dask.graph.labels import compacted
from wdcmm_dask.graph.layers import against_chance, among, community_sums, only, weighted_sum
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.graph.shuffle import BuiltBlock, as_matrix
from wdcmm_dask.partition.louvain import partition
from wdcmm_dask.partition.objective import Objective
from wdcmm_dask.partition.parallel_moves import move_together

#: One pair in `_FOLDS` is held out. The weights are updated up to `_ROUNDS` times, until they
#: change by less than the part `_SETTLED`.
_FOLDS, _ROUNDS, _SETTLED = 5, 4, 0.1
#: `_MOVES` rounds of moves make small communities. Broad ones are tried too, unless an edge carries
#: `_CLEAR` nats of information about the small ones.
_MOVES, _CLEAR = 6, 1
#: A count is moved this many standard deviations towards that of chance.
_DEVIATIONS = 2
#: A layer is left out if its edges carry under this part of the best layer's information: `_LEAST`
#: if they run within the communities, and `_FAINTEST` if they avoid them.
_LEAST, _FAINTEST = 0.2, 0.005
#: The least weight of a sparse layer with targets of its own, such as households' addresses. Its
#: edges close few cycles, so held-out ones would lie between communities even if it were right.
_FOREST_WEIGHT = 0.5


@dataclass(frozen=True)
class _Agreement:
    """How the held-out edges of each layer lie in a partition."""

    #: Nats for each edge: negative if the edges avoid the communities, and 0 if they are noise.
    information: np.ndarray
    #: How many held-out edges have a community at both ends.
    edges: np.ndarray
    #: Whether the partition is modularity's, of a few large communities.
    is_broad: bool


def learn_weights(
    layers: Sequence[Matrix], given: Sequence[float | None], seed: int
) -> list[float]:
    """Return the `given` weights, and learned ones in place of None. The most informative layer
    gets 1, unless the given weights set another scale."""
    weights = _CrossValidation(layers, given, seed).learn()
    return [float(f"{w:.2g}") + 0 if x is None else x for w, x in zip(weights, given, strict=True)]


class _CrossValidation:
    """Partitions a weighted sum of the layers, and judges each layer by its held-out edges."""

    def __init__(self, layers: Sequence[Matrix], given: Sequence[float | None], seed: int) -> None:
        self.seed, self.means = seed, np.array([_mean_weight(each) for each in layers])
        self.training = [_fold(each, False, seed) for each in layers]
        self.held_out = [_fold(each, True, seed) for each in layers]
        self.is_sparse = np.array([_is_sparse(each) for each in layers])
        self.is_free = np.array([weight is None for weight in given])
        self.fixed = np.array([weight or 0.0 for weight in given])

    def learn(self) -> np.ndarray:
        equal = np.where(self.is_free, self.means.min() / self.means, self.fixed)
        if not (singles := self._single_layers()):
            return equal
        best, first = max(singles, key=lambda own: (own[1].information * own[1].edges)[own[0]])
        # The best layer's partition says nothing of a layer whose nodes it mostly lacks. Such a
        # layer begins with too little weight in all to drown the best one.
        sizes = np.array([each.nonzeros for each in self.held_out])
        is_unseen = self.is_free & (4 * first.edges < sizes)
        is_forest = is_unseen & self.is_sparse
        modest = equal * np.where(is_forest, 1, np.minimum(sizes[best] / (2 * sizes + 1), 1))
        weights = np.where(is_unseen, modest, self._update(equal, first))
        for _ in range(_ROUNDS if np.count_nonzero(weights) > 1 else 0):
            before = weights
            weights = self._update(weights, self._agreement(weights, first.is_broad))
            weights = np.where(is_forest, np.maximum(weights, _FOREST_WEIGHT * equal), weights)
            if np.abs(weights - before).max() < _SETTLED * weights.max():
                break
        per_edge = weights * self.means
        is_faint = (-_FAINTEST * per_edge[best] < per_edge) & (per_edge < _LEAST * per_edge[best])
        return np.where(is_faint, 0, weights)

    def _single_layers(self) -> list[tuple[int, _Agreement]]:
        """Partition each layer alone, since in a sum a negative one would cancel a positive one."""
        one_hot = np.eye(len(self.means))
        used = np.flatnonzero(self.is_free | (self.fixed > 0)).tolist()
        used = [at for at in used if self.training[at].nonzeros]
        fine = [(at, self._agreement(one_hot[at], is_broad=False)) for at in used]
        vague = [at for at, own in fine if own.information[at] < _CLEAR and not self.is_sparse[at]]
        return fine + [(at, self._agreement(one_hot[at], is_broad=True)) for at in vague]

    def _agreement(self, weights: np.ndarray, is_broad: bool) -> _Agreement:
        labels, k = _partition(self.training, weights, is_broad, self.seed)
        information, edges = np.transpose([_information(each, labels, k) for each in self.held_out])
        return _Agreement(information, edges, is_broad)

    def _update(self, weights: np.ndarray, found: _Agreement) -> np.ndarray:
        """Return the weights, with the free ones in proportion to their layers' information."""
        worth = np.maximum(found.information, -found.information.max()) / self.means
        is_fixed = self.fixed > 0
        leaders = worth * (is_fixed if (worth[is_fixed] > 0).any() else self.is_free)
        if leaders.max() <= 0:
            return weights
        learned = worth / leaders.max() * (self.fixed[leaders.argmax()] or 1)
        # A layer with too few held-out edges to show anything keeps its weight.
        return np.where(self.is_free & (found.edges > _DEVIATIONS**2), learned, weights)


def _mean_weight(matrix: Matrix) -> float:
    # Single precision hides the last bits of the sum, which depend on the layout.
    total = float(np.float32(matrix.positive_weight + matrix.negative_weight))
    return total * matrix.unit / matrix.nonzeros if total else 1.0


def _is_sparse(matrix: Matrix) -> bool:
    """Return whether the layer has two sides, and a mean degree under log n on both."""
    nodes, sources = max(matrix.linked_nodes, 1), matrix.linked_sources
    return matrix.nonzeros < 2 * min(sources, nodes - sources) * np.log(nodes)


def _partition(
    layers: Sequence[Matrix], weights: np.ndarray, is_broad: bool, seed: int
) -> tuple[Parts, int]:
    """Return labels for the weighted sum of the layers, and a bound for them. Small communities
    come from moves under the map equation, with no contraction."""
    level = weighted_sum(layers, weights.tolist())[0].placed()
    runner, count = level.runner, level.nodes
    if is_broad:
        labels = partition(level, Objective(1.0), seed, passes=1)
    else:
        labels, count = move_together(level, Objective(), alone(level), count, _MOVES, seed)
    # Nodes without an edge share the label 0, so that they take no room.
    labels = runner.map(_isolated_as_zero, labels, level.degrees)
    labels, count = compacted(runner, labels, count + 1)
    return runner.map(_unassign_isolated, labels, level.degrees), count


def _information(held: Matrix, labels: Parts, k: int) -> tuple[float, float]:
    """Return one layer's `information` and `edges`, as in `_Agreement`."""
    labelled = among(held, held.runner.map(np.minimum, labels, [np.int32(0)] * len(labels)))
    sums = held.runner.call(against_chance, community_sums(labelled, labels, k))
    # Each of these counts the positive edges, and the negative ones.
    inside, chance, total = held.runner.gather(sums) * (held.unit / _mean_weight(held) / 2)
    doubt = _DEVIATIONS * np.sqrt(np.maximum(chance, 1) * np.abs(1 - chance / (total + 1e-9)))
    inside = np.clip(chance, inside - doubt, inside + doubt)
    ratios = np.log((inside + 1) / (chance + 1) * (total - chance + 1) / (total - inside + 1))
    # Negative edges inside communities are no reason to make them friendly.
    ratios[1] = min(ratios[1], 0)
    parts = np.abs(inside - chance) / (np.where(inside > chance, total - chance, chance) + 1e-9)
    return (ratios * parts) @ (total * [1, -1]) / (total.sum() + 1e-9), total.sum()


def _fold(matrix: Matrix, is_held: bool, seed: int) -> Matrix:
    built = matrix.runner.map(_in_fold, matrix.blocks, is_held=is_held, seed=seed)
    return as_matrix(matrix.runner, built, matrix.starts, matrix.unit)[0]


def _in_fold(block: Block, is_held: bool, seed: int) -> BuiltBlock:
    """Return the held-out edges or the others. A pair is in the same fold in every layer."""
    rows, columns = block.sources, block.indices
    keys = (np.minimum(rows, columns) ^ np.uint32(seed)) * np.uint32(0x9E3779B1)
    keys = (keys ^ keys >> 15) + np.maximum(rows, columns) * np.uint32(0x85EBCA6B)
    keys = (keys ^ keys >> 13) * np.uint32(0xC2B2AE35)
    return only(block, (keys < 2**32 // _FOLDS) == is_held)


def _isolated_as_zero(labels: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    return (labels + 1) * (degrees[0] > 0)


def _unassign_isolated(labels: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    return np.where(degrees[0] > 0, labels, np.int32(-1))
