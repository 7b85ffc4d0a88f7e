"""Working on each community as a graph of its own.

Whole communities are dealt to batches by their sizes alone, so the layout has no say. A batch is
one task, which gets only the edges inside its communities.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from wdcmm_dask.engine.runner import Parts, Ref, Runner
from wdcmm_dask.footprint import Footprint
from wdcmm_dask.graph.bitset import Bitset
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.components import alone
from wdcmm_dask.graph.labels import count_labels, totals_by_label
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.labels import compact
from wdcmm_dask.kernels.levels import inside_entries

BATCH_NONZEROS = 2_000_000
#: A community with more nonzeros is looked into only on request, since that is one task's work.
MOST_UNASKED = 4_000_000


@dataclass(frozen=True, eq=False)
class Subgraphs:
    """Some communities, with no edge between two of them."""

    block: Block
    #: Each node's community, numbered from 0 without gaps.
    labels: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.labels)

    def as_matrix(self) -> Matrix:
        """Return a matrix with degrees scaled so that modularity treats each community alone."""
        block, degrees = self.block, self.block.degrees()
        for layer in degrees:
            layer /= np.sqrt(np.maximum(np.bincount(self.labels, layer), 1e-300))[self.labels]
        starts, signs = np.array([0, block.rows]), degrees.any(axis=1).astype(float).tolist()
        shape = len(block.indices), block.rows
        return Matrix(Runner(), [block], [degrees], starts, 1.0, *shape, *signs)

    def within(self, labels: np.ndarray, rows: np.ndarray) -> Subgraphs:
        """Return the subgraphs of the finer `labels` whose communities consist of these `rows`."""
        ends, columns, weights = inside_entries(self.block.csr, labels, rows)
        return _numbered(rows, ends, columns, weights, labels[rows], self.block.rows)


class _Piece(NamedTuple):
    """What one block has of one batch."""

    nodes: np.ndarray
    labels: np.ndarray
    hints: np.ndarray
    lengths: np.ndarray
    columns: np.ndarray
    weights: np.ndarray


#: A divider takes communities and a hint per node, and returns finer labels below the node count.
Divider = Callable[[Subgraphs, np.ndarray], np.ndarray]


def larger_than(runner: Runner, labels: Parts, size: int) -> Ref:
    """Return whether each label has more than `size` nodes."""
    counts = totals_by_label(runner, labels, None, count_labels(runner, labels))
    return runner.call(np.greater, counts, size)


def divided(
    matrix: Matrix,
    labels: Parts,
    divide: Divider,
    chosen: Ref,
    hints: Parts | None = None,
    most_nonzeros: float = np.inf,
) -> tuple[Parts, int]:
    """Divide the `chosen` communities, and return the labels and how many are new.

    A community's largest piece keeps its label.
    """
    runner, k = matrix.runner, count_labels(matrix.runner, labels)
    totals = totals_by_label(runner, labels, runner.map(_loads, matrix.blocks), k)
    (batches,), (loads,) = runner.unzip([runner.call(_batches, totals, chosen, most_nonzeros)], 2)
    if not len(loads := runner.gather(loads)):
        return labels, 0
    Footprint.dividing(int(loads.max()), len(loads)).check(runner)
    runner.meter.announce("looking inside the communities")
    around = map(matrix.neighbour_values, (labels, alone(matrix)))
    pieces = runner.map(_pieces, matrix.blocks, *around, hints or labels, batches=batches)
    made = runner.map(
        _divided, runner.exchange(pieces, len(loads)), divide=divide, nodes=matrix.nodes
    )
    del around, pieces
    counts, changes = runner.unzip(made, 2)
    firsts = np.cumsum([k, *runner.gather(counts)])
    columns = labels, matrix.starts[:-1].tolist()
    labels = runner.map(_changed, runner.exchange(changes, len(labels)), *columns, firsts=firsts)
    return labels, int(firsts[-1]) - k


def _loads(block: Block) -> np.ndarray:
    return np.diff(block.indptr)


def _batches(totals: np.ndarray, chosen: np.ndarray, most: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each community's batch, or −1; and each batch's nonzeros."""
    chosen, batches = chosen & (totals[0] <= most), np.full(len(chosen), -1, np.int32)
    loads = totals[0, chosen]
    batches[chosen] = np.unique((loads.cumsum() - loads) // BATCH_NONZEROS, return_inverse=True)[1]
    return batches, np.bincount(batches[chosen], loads)


def _pieces(
    block: Block, labels: np.ndarray, nodes: np.ndarray, hints: np.ndarray, batches: np.ndarray
) -> list[_Piece]:
    own = block.of_rows(labels)
    rows = np.argsort(batches[own], kind="stable")
    cuts = np.searchsorted(batches[own[rows]], np.arange(batches.max() + 2))
    rows, cuts = rows[cuts[0] :], cuts - cuts[0]
    ends, columns, weights = inside_entries(block.csr, labels, rows)
    of_rows = block.of_rows(nodes)[rows], own[rows], hints[rows], np.diff(ends).astype(np.int32)
    of_entries = nodes[columns], weights.copy()
    return [
        _Piece(*(a[low:high] for a in of_rows), *(a[ends[low] : ends[high]] for a in of_entries))
        for low, high in pairwise(cuts)
    ]


def _numbered(
    nodes: np.ndarray,
    ends: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
    bound: int,
) -> Subgraphs:
    block = Block(0, ends, Bitset.of([nodes.astype(np.uint32)], bound).places(columns), weights)
    return Subgraphs(block, compact(labels, int(labels.max()) + 1)[0])


def _divided(pieces: Sequence[_Piece], divide: Divider, nodes: int) -> tuple[int, list[np.ndarray]]:
    """Return the count of new labels; and for each block, the nodes that get one, and which."""
    whole = _Piece(*map(np.concatenate, zip(*pieces, strict=True)))
    ends = np.append(0, whole.lengths.cumsum(dtype=np.int64))
    graphs = _numbered(whole.nodes, ends, whole.columns, whole.weights, whole.labels, nodes)
    finer = compact(divide(graphs, whole.hints).astype(np.int32), len(whole.nodes))[0]
    parents = parents_of(finer, graphs.labels)
    order = np.lexsort((-np.bincount(finer), parents))
    is_new = np.ones(len(parents), bool)
    is_new[order[np.unique(parents[order], return_index=True)[1]]] = False
    changes = np.column_stack([whole.nodes, is_new.cumsum()[finer] - 1])[is_new[finer]]
    lasts = np.cumsum([len(piece.nodes) for piece in pieces])[:-1]
    cuts = np.append(0, is_new[finer].cumsum())[lasts]
    return int(is_new.sum()), np.split(changes, cuts)


def _changed(
    changes: Sequence[np.ndarray], labels: np.ndarray, start: int, firsts: np.ndarray
) -> np.ndarray:
    labels = labels.copy()
    for own, first in zip(changes, firsts, strict=False):
        labels[own[:, 0] - start] = own[:, 1] + first
    return labels


def parents_of(fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    """Return the coarse label of each fine one, for two nested labellings of the same nodes."""
    parents = np.zeros(fine.max() + 1, np.int32)
    parents[fine] = coarse
    return parents
