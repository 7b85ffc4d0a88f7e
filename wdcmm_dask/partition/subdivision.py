"""Dividing communities: where their own edges support it, and where they are too large."""

from dataclasses import dataclass, replace

import numpy as np

from wdcmm_dask.graph.components import connected_parts
from wdcmm_dask.kernels.labels import compact, internal_weights
from wdcmm_dask.kernels.levels import grown_regions, sums_by_meeting
from wdcmm_dask.partition.bisection import bisect_all
from wdcmm_dask.partition.local_moving import move_one_by_one
from wdcmm_dask.partition.louvain import next_seed, partition, plain_louvain
from wdcmm_dask.partition.nesting import Grouping
from wdcmm_dask.partition.objective import Objective
from wdcmm_dask.partition.subgraphs import Subgraphs, parents_of
from wdcmm_dask.spec.options import MAX_NODES

#: A split must save this many nats beyond its costs, since it is the best of very many.
_PRICE = 3
#: An existing split stays if it earns this part of its costs, as small real groups do and fragments
#: do not. In a warm start, a new split must earn the inverse.
_TO_STAY = 0.6
#: The second resolution that is tried.
_LOWER = 0.5
#: A cut in two is looked at if it crosses under this part of the weight that a random one would.
_CLEAN = 0.4
_WALK_STEPS, _MENDING_ROUNDS = 8, 2


@dataclass(frozen=True)
class Subdivision:
    """Splits communities recursively, each by the modularity of its own subgraph."""

    seed: int
    by_evidence: bool = True
    #: The limits on a community's nodes.
    least: int = 1
    most: int = MAX_NODES
    is_warm: bool = False
    #: With two sides, any node and its partners look like a small group, so none is favoured.
    is_two_sided: bool = False
    #: Whether to try only cuts in two, by random walks. That takes a third of the time.
    halves_only: bool = False

    def __call__(self, graphs: Subgraphs, _: np.ndarray) -> np.ndarray:
        labels, rows = graphs.labels.copy(), np.arange(len(graphs.labels))
        for depth in range(len(rows)):
            pieces, is_divided = self._split_once(graphs, next_seed(self.seed, depth))
            changed = np.flatnonzero(is_divided[graphs.labels])
            labels[rows[changed]] = labels.max() + 1 + pieces[changed]
            labels = compact(labels, int(labels.max()) + 1)[0]
            again = changed[np.bincount(pieces)[pieces[changed]] > self.above]
            if not len(again):
                break
            graphs, rows = graphs.within(pieces, again), rows[again]
        return labels

    @property
    def above(self) -> int:
        """A community of up to this many nodes stays whole."""
        return min(2, self.most) if self.by_evidence else self.most

    def undo_merges(self, graphs: Subgraphs, pieces: np.ndarray) -> np.ndarray:
        """Return labels without those merges of `pieces` that the evidence or `most` forbids."""
        pieces = compact(pieces, int(pieces.max()) + 1)[0]
        (gains, costs), part = split_evidence(graphs, pieces), 1 if self.is_two_sided else _TO_STAY
        is_divided = (graphs.sizes > self.most) | (gains > part * costs)
        firsts = parents_of(graphs.labels, pieces)
        return np.where(is_divided[graphs.labels], pieces, firsts[graphs.labels])

    def _split_once(self, graphs: Subgraphs, seed: int) -> tuple[np.ndarray, np.ndarray]:
        if self.halves_only:
            return _split_in_halves(graphs, seed)
        matrix, sizes = graphs.as_matrix(), graphs.sizes
        (pieces,), _ = connected_parts(matrix, plain_louvain(matrix, Objective(1.0), seed))
        is_divided = np.zeros(len(sizes), bool)
        if self.by_evidence:
            pieces, is_divided = self._judge_pieces(graphs, pieces, seed)
        largest = np.zeros(len(sizes), int)
        np.maximum.at(largest, parents_of(pieces, graphs.labels), np.bincount(pieces))
        # Stars and cliques have no pieces; and under tight limits, most pieces would be too small.
        is_tight = 2 * self.least > self.most + 1
        is_cut = (sizes > self.most) & ((largest == sizes) | is_tight)
        if is_cut.any():
            regions = len(pieces) + self._grow_regions(graphs)
            pieces = compact(np.where(is_cut[graphs.labels], regions, pieces), 2 * len(pieces))[0]
        return pieces, (is_divided & (largest < sizes)) | (sizes > self.most)

    def _judge_pieces(
        self, graphs: Subgraphs, pieces: np.ndarray, seed: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the pieces, and which communities have evidence for theirs. Modularity cuts two
        groups into three or four, so pieces that nearly pay are tried at a lower resolution too."""
        (gains, costs), part = split_evidence(graphs, pieces), 1 / _TO_STAY if self.is_warm else 1
        evidence = gains - part * costs
        rows = np.flatnonzero((gains > _TO_STAY * part * costs)[graphs.labels])
        if len(rows):
            some, start = graphs.within(graphs.labels, rows), compact(pieces[rows], len(pieces))[0]
            matrix, lower = some.as_matrix(), Objective(_LOWER, 1.0)
            (fewer,), _ = connected_parts(matrix, partition(matrix, lower, seed, [start], passes=1))
            gains, costs = split_evidence(some, fewer)
            other, own = (gains - part * costs)[some.labels], graphs.labels[rows]
            is_better = other > evidence[own]
            pieces[rows[is_better]] = len(pieces) + fewer[is_better]
            evidence[own[is_better]] = other[is_better]
        return compact(pieces, 2 * len(pieces))[0], evidence > 0

    def _grow_regions(self, graphs: Subgraphs) -> np.ndarray:
        """Return regions of even sizes, as few as the limit allows."""
        counts = -(-graphs.sizes // self.most)
        sizes = -(-graphs.sizes // counts)
        sizes[graphs.sizes - (counts - 1) * sizes < self.least] = self.most
        seeds = np.argsort(np.diff(graphs.block.indptr), kind="stable")
        return grown_regions(graphs.block.csr, seeds, sizes[graphs.labels])


def _split_in_halves(graphs: Subgraphs, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return halves, and which communities split. Only a clean cut is refined and then judged."""
    labels, matrix, count = graphs.labels, graphs.as_matrix(), len(graphs.sizes)
    (halves,) = bisect_all(matrix, [labels], count, seed, _WALK_STEPS)
    inside = internal_weights(graphs.block.csr, halves)[0]
    degrees = graphs.block.degrees()[0]
    one, other = np.bincount(halves, degrees, 2 * count).reshape(-1, 2).T
    is_divided = np.bincount(labels, degrees - inside) * (one + other) < _CLEAN * 2 * one * other
    if len(rows := np.flatnonzero(is_divided[labels])):
        some, lower = graphs.within(labels, rows), Objective(_LOWER, 1.0)
        start = compact(halves[rows], 2 * count)[0]
        pieces = move_one_by_one(some.as_matrix(), lower, start, _MENDING_ROUNDS, seed)
        gains, costs = split_evidence(some, pieces)
        halves[rows], is_divided[labels[rows]] = 2 * count + pieces, (gains > costs)[some.labels]
    return compact(halves, 2 * count + len(labels))[0], is_divided


def split_evidence(graphs: Subgraphs, pieces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each community, the nats that its pieces save and those that they cost."""
    labels, sizes, block = graphs.labels, graphs.sizes, graphs.block
    parents, counts = parents_of(pieces, labels), np.bincount(pieces)
    paths = np.column_stack([np.arange(len(labels), dtype=np.int32), pieces, labels])
    pairs = np.maximum(sizes * (sizes - 1.0), 1)

    def saved(values: np.ndarray) -> np.ndarray:
        layer = replace(block, values=values)
        degrees = layer.degrees()[0]
        no_rates = np.zeros(len(labels))
        sums = sums_by_meeting(layer.csr, paths, degrees, 1.0, 0.0, np.inf, no_rates)
        inside, whole = (
            np.array([np.bincount(own, row) for row in (*of_nodes, degrees, degrees**2)])
            for own, of_nodes in ((pieces, sums[:, 0]), (labels, sums.sum(axis=1)))
        )
        inside[2], whole[2] = inside[2] ** 2 - inside[3], whole[2] ** 2 - whole[3]
        grouping = Grouping(parents, inside[:3], whole[:3])
        # Bare edges are binomial, so they vary less than counts do, and the more so when dense.
        independent = whole[0] / edges * np.maximum(1 - edges / pairs, 0.25)
        noise = np.maximum(2 * grouping.misfits() / pairs, independent)
        return grouping.gains() / np.maximum(noise, 1e-300)

    signs = np.sign(block.values)
    edges = np.maximum(np.bincount(labels, replace(block, values=signs).degrees()[0]), 1)
    # Either the weights or the bare edges may be what shows the pieces.
    gains = saved(block.values)
    if len(signs) and np.ptp(block.values):
        gains = np.maximum(gains, saved(signs))
    naming = np.log(sizes[parents] + 1) / 2 - counts * np.log(counts / sizes[parents])
    return gains, np.bincount(parents, naming) + _PRICE
