"""Cut the dendrogram of one partition at every smaller number of communities."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.labels import compacted, count_labels, totals_by_label
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.simd import padded
from wdcmm_dask.partition.agglomeration import Dendrogram, agglomerate
from wdcmm_dask.partition.contraction import contract

#: Only so many communities are merged in turn, which takes the cube of their number.
_HEAVIEST = 256
#: The part of a node's first shares that goes to its own community, and not by its neighbours.
_OWN = 0.7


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
    totals = totals_by_label(runner, labels, runner.map(_with_ones, components), k)
    within = runner.call(_component_of_each, totals)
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


def _with_ones(components: np.ndarray) -> np.ndarray:
    return np.stack([np.ones_like(components), components])


def _component_of_each(totals: np.ndarray) -> np.ndarray:
    """Return each community's connected component, without that of the nodes left out."""
    components = np.rint(totals[1] / totals[0])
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
