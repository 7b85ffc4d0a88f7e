"""Merging communities greedily, down to any smaller number."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wdcmm_dask.engine.runner import Ref
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix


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
