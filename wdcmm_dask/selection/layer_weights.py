"""What each layer counts for, where the user does not say.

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
from wdcmm_dask.graph.routing import BuiltBlock, as_matrix
from wdcmm_dask.partition.louvain import partition
from wdcmm_dask.partition.objective import Objective
from wdcmm_dask.partition.parallel_moves import move_together

#: One pair in so many is held out, and the weights are revised up to so many times, until they
#: change by less than this part.
_FOLDS, _ROUNDS, _SETTLED = 5, 4, 0.1
#: The rounds of moves that make small communities. Broad ones are tried too, unless an edge says
#: this many nats about the small ones.
_MOVES, _CLEAR = 6, 1
#: A count is moved this many standard deviations towards that of chance.
_DEVIATIONS = 2
#: A friendly layer whose edges say under this part of what the first one's do is left out, and a
#: hostile one under the second.
_LEAST, _FAINTEST = 0.2, 0.005
#: The least weight of a sparse layer with targets of its own, such as households' addresses. Its
#: edges close few cycles, so held-out ones would lie between communities even if it were right.
_OF_A_FOREST = 0.5


@dataclass(frozen=True)
class _Agreement:
    """How the held-out edges of each layer lie in a partition."""

    #: In nats for each edge. It is negative if they avoid the communities, and 0 if they are noise.
    information: np.ndarray
    #: The edges whose ends both have a community.
    edges: np.ndarray
    #: Whether the partition is modularity's, of a few large communities.
    is_broad: bool


def learned_weights(
    layers: Sequence[Matrix], given: Sequence[float | None], seed: int
) -> list[float]:
    """Return the `given` weights, and learned ones in place of None. The layer that says the most
    gets 1, unless the given weights set another scale."""
    means = np.array([_mean_weight(each) for each in layers])
    fitted, held = ([_fold(each, is_held, seed) for each in layers] for is_held in (False, True))
    is_open, fixed = np.array([x is None for x in given]), np.array([x or 0.0 for x in given])

    def agreement_with(weights: np.ndarray, is_broad: bool) -> _Agreement:
        labels, k = _partition(weighted_sum(fitted, weights.tolist())[0], is_broad, seed)
        information, edges = np.transpose([_information(each, labels, k) for each in held])
        return _Agreement(information, edges, is_broad)

    def revised(found: _Agreement, otherwise: np.ndarray) -> np.ndarray:
        says = np.maximum(found.information, -found.information.max()) / means
        leaders = says * (fixed > 0 if (says[fixed > 0] > 0).any() else is_open)
        if leaders.max() <= 0:
            return otherwise
        learned = says / leaders.max() * (fixed[leaders.argmax()] or 1)
        # So few edges could not have shown anything.
        return np.where(is_open & (found.edges > _DEVIATIONS**2), learned, otherwise)

    # A hostile layer would cancel a friendly one, so the first partition is of one layer alone.
    places = [at for at in np.flatnonzero(is_open | (fixed > 0)).tolist() if fitted[at].nonzeros]
    singly = [(at, agreement_with(np.eye(len(layers))[at], False)) for at in places]
    singly += [
        (at, agreement_with(np.eye(len(layers))[at], True))
        for at, found in singly
        if found.information[at] < _CLEAR and not _is_sparse(layers[at])
    ]
    weights = equal = np.where(is_open, means.min() / means, fixed)
    if singly:
        best, first = max(singly, key=lambda own: (own[1].information * own[1].edges)[own[0]])
        sizes = np.array([each.nonzeros for each in held])
        # That partition says nothing of a layer whose nodes it mostly lacks. Such a layer begins
        # with too little weight in all to drown it.
        is_unseen = is_open & (4 * first.edges < sizes)
        is_forest = is_unseen & list(map(_is_sparse, layers))
        modest = equal * np.where(is_forest, 1, np.minimum(sizes[best] / (2 * sizes + 1), 1))
        weights = np.where(is_unseen, modest, revised(first, equal))
        for _ in range(_ROUNDS if np.count_nonzero(weights) > 1 else 0):
            before, weights = weights, revised(agreement_with(weights, first.is_broad), weights)
            weights = np.where(is_forest, np.maximum(weights, _OF_A_FOREST * equal), weights)
            if np.abs(weights - before).max() < _SETTLED * weights.max():
                break
        says, leads = weights * means, (weights * means)[best]
        weights[(-_FAINTEST * leads < says) & (says < _LEAST * leads)] = 0
    return [float(f"{w:.2g}") + 0 if x is None else x for w, x in zip(weights, given, strict=True)]


def _mean_weight(matrix: Matrix) -> float:
    # Single precision hides the last bits of the sum, which depend on the layout.
    total = float(np.float32(matrix.positive_weight + matrix.negative_weight))
    return total * matrix.unit / matrix.nonzeros if total else 1.0


def _is_sparse(matrix: Matrix) -> bool:
    """Whether it has two sides, and a mean degree under log n on both."""
    nodes, sources = max(matrix.linked_nodes, 1), matrix.linked_sources
    return matrix.nonzeros < 2 * min(sources, nodes - sources) * np.log(nodes)


def _partition(matrix: Matrix, is_broad: bool, seed: int) -> tuple[Parts, int]:
    """Return labels, and a bound for them. Small communities come from moves under the map
    equation, with no contraction."""
    runner, level, count = matrix.runner, matrix.placed(), matrix.nodes
    if is_broad:
        labels = partition(level, Objective(1.0), seed, passes=1)
    else:
        labels, count = move_together(level, Objective(), alone(level), count, _MOVES, seed)
    # Nodes without an edge share the label 0, so that they take no room.
    labels, count = compacted(runner, runner.map(_shifted, labels, level.degrees), count + 1)
    return runner.map(_of_the_linked, labels, level.degrees), count


def _information(held: Matrix, labels: Parts, k: int) -> tuple[float, float]:
    """Return one layer's fields of an `_Agreement`."""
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
    """A pair is in the same fold in every layer, and from both of its ends."""
    rows, columns = block.sources, block.indices
    keys = (np.minimum(rows, columns) ^ np.uint32(seed)) * np.uint32(0x9E3779B1)
    keys = (keys ^ keys >> 15) + np.maximum(rows, columns) * np.uint32(0x85EBCA6B)
    keys = (keys ^ keys >> 13) * np.uint32(0xC2B2AE35)
    return only(block, (keys < 2**32 // _FOLDS) == is_held)


def _shifted(labels: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    return (labels + 1) * (degrees[0] > 0)


def _of_the_linked(labels: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    return np.where(degrees[0] > 0, labels, np.int32(-1))
