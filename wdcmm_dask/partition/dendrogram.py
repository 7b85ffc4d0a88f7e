"""Merge a partition's communities greedily, and cut that dendrogram at any smaller number."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wdcmm_dask.engine.runner import Parts, Ref
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.labels import compacted, count_labels, value_of_each
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.simd import padded
from wdcmm_dask.partition.contraction import contract

#: Only so many communities are merged in turn, which takes the cube of their number.
_HEAVIEST = 256
#: The part of a node's first shares that goes to its own community, and not by its neighbours.
_OWN = 0.7


@dataclass(frozen=True, eq=False)
class Dendrogram:
    """One order of merges, which serves every k."""

    #: Each node's leaf of the dendrogram; and each merge, as (kept, merged away).
    places: np.ndarray
    pairs: np.ndarray

    def down_to(self, k: int) -> np.ndarray:
        """Return compact labels for the level's nodes: k of them, or all if there are fewer."""
        labels = np.arange(len(self.pairs) + 1)
        for kept, gone in self.pairs[: max(len(labels) - k, 0)]:
            labels[labels == gone] = kept
        return np.unique(labels, return_inverse=True)[1].astype(np.int32)[self.places]


def agglomerate(level: Matrix, heaviest: int, components: Ref = None, dense: bool = False) -> Ref:
    """Return a contracted level's `Dendrogram`, on a worker. Its leaves are the `heaviest` nodes.

    Each merge gains the most modularity, which favours equal sizes; or with `dense`, the most
    modularity over the product of the volumes, which does not. Different `components` are merged
    last; if that array is shorter than the level, the further nodes are left out.
    """
    return level.runner.call(
        _merge_greedily, level.unplaced().blocks, level.degrees, heaviest, components, dense
    )


def _merge_greedily(
    blocks: Sequence[Block],
    parts: Sequence[np.ndarray],
    heaviest: int,
    components: np.ndarray | None,
    dense: bool,
) -> Dendrogram:
    block, degrees = Block.joined(blocks), np.hstack(parts)
    components = np.zeros(block.rows) if components is None else components
    block, degrees = block.first(len(components)), degrees[:, : len(components)]
    rows, order = block.sources, np.argsort(-degrees.sum(axis=0), kind="stable")
    places = _assign_leaves(rows, block, order, degrees.sum(axis=0), heaviest)
    size = int(places.max()) + 1
    cells = places[rows] * size + places[block.indices]
    gains = np.bincount(cells, block.weights, size * size).astype(float).reshape(size, size)
    layers = [np.bincount(places, layer, size) for layer in degrees]
    for sign, layer in zip((-1, 1), layers, strict=True):
        gains += sign * np.outer(layer, layer) / (layer.sum() or 1)

    np.fill_diagonal(gains, -np.inf)
    volumes = np.maximum(layers[0] + layers[1], 1e-100)
    together = np.equal.outer(*[components[order[:size]]] * 2)
    pairs = np.empty((size - 1, 2), np.int64)
    for pair in pairs:
        scores = gains / np.outer(volumes, volumes) if dense else gains
        within = np.where(together, scores, -np.inf)
        best = within.argmax() if within.max() > -np.inf else gains.argmax()
        pair[:] = kept, gone = divmod(int(best), size)
        volumes[kept] += volumes[gone]
        gains[kept] += gains[gone]
        gains[:, kept] = gains[kept]
        gains[gone] = gains[:, gone] = -np.inf
    return Dendrogram(places, pairs)


def _assign_leaves(
    rows: np.ndarray, block: Block, order: np.ndarray, volumes: np.ndarray, heaviest: int
) -> np.ndarray:
    """Return each node's leaf. A light node joins the heavy one it is most tied to, or else any."""
    places = np.empty(len(order), np.int64)
    places[order] = np.arange(len(order))
    ties = (places[rows] >= heaviest) & (places[block.indices] < heaviest) & (block.weights > 0)
    light, heavy = rows[ties], block.indices[ties]
    by_strength = np.lexsort((heavy, -block.weights[ties] / np.sqrt(volumes[heavy]), light))
    tied, first = np.unique(light[by_strength], return_index=True)
    places[tied] = places[heavy[by_strength[first]]]
    return np.where(places < heaviest, places, heaviest - 1 - places % (heaviest // 2))


@dataclass(frozen=True, eq=False)
class DendrogramCut:
    """A `Labelling` whose rows are the nodes' leaves in a dendrogram, or −1."""

    k: int
    #: The community of each leaf, and then −1.
    numbers: np.ndarray

    def labels(self, rows: np.ndarray) -> np.ndarray:
        return self.numbers[rows]


def cut_dendrograms(
    matrix: Matrix, labels: Parts, components: Parts, ks: Sequence[int]
) -> list[tuple[DendrogramCut, Parts]]:
    """Return up to two cuts for each k. A node whose entry of `components` is −1 is left out."""
    runner, heaviest = matrix.runner, max(_HEAVIEST, ks[-1])
    last = count_labels(runner, labels)
    labels = runner.map(_left_out_last, labels, components, last=last)
    labels, k = compacted(runner, labels, last + 1)
    within = runner.call(_kept_components, value_of_each(runner, labels, components, k))
    level = contract(matrix, labels, k)
    orders = [agglomerate(level, heaviest, within, dense) for dense in (False, True)]
    rows = runner.map(_leaf_of_each, labels, merges=orders[0])
    orders = runner.gather([runner.call(_on_leaves, order) for order in orders])
    ways = {
        numbers.tobytes(): DendrogramCut(k, np.append(numbers, np.int32(-1)))
        for k in ks
        for order in orders
        if k <= len(order.places) and len(numbers := order.down_to(k))
    }
    return [(way, rows) for way in ways.values()]


def first_shares(matrix: Matrix, merged: DendrogramCut, places: Parts) -> Parts:
    """Return rows of k shares, partly by a node's own community and partly by its neighbours'."""
    own = matrix.runner.map(_one_hot, places, merged=merged)
    return matrix.runner.map(_blend_with_votes, own, matrix.multiply(own, rough=True))


def _left_out_last(labels: np.ndarray, components: np.ndarray, last: int) -> np.ndarray:
    return np.where(components < 0, np.int32(last), labels)


def _kept_components(of_communities: np.ndarray) -> np.ndarray:
    _, components = of_communities
    return components[components >= 0]


def _leaf_of_each(labels: np.ndarray, merges: Dendrogram) -> np.ndarray:
    return np.append(merges.places, -1).astype(np.int16)[labels]


def _on_leaves(merges: Dendrogram) -> Dendrogram:
    return replace(merges, places=np.arange(len(merges.pairs) + 1))


def _one_hot(places: np.ndarray, merged: DendrogramCut) -> np.ndarray:
    rows = np.eye(merged.k + 1, padded(merged.k), dtype=np.float32)
    rows[-1] = 0
    return rows[merged.labels(places)]


def _blend_with_votes(own: np.ndarray, votes: np.ndarray) -> np.ndarray:
    votes = np.maximum(votes, 0)
    votes *= (1 - _OWN) / np.maximum(np.einsum("ij->i", votes), 1e-30)[:, None]
    return votes + np.float32(_OWN) * own
