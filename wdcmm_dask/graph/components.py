"""Connected components, in about one look at the edges.

A few neighbours of each node already join most of a large component. Only the rows outside
the largest set then have their edges read (the idea of Sutton, Ben-Nun and Barak's Afforest).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from wdcmm_dask.engine.runner import Parts, Ref
from wdcmm_dask.graph.bitset import Bitset
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.labels import NO_LABELS, compacted, cut, looked_up, totals_by_label
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.components import crossing_links, flatten, redirected, unite

#: A component is tiny if it has under the part `TINY` of the largest one's nodes; or under
#: `_FEW_NODES` and under a tenth of them; or one node, where the largest has more.
TINY, _FEW_NODES = 0.01, 10
#: This many links are quicker to unite in one task than in another round on all workers.
FEW_LINKS = 12_000_000


@dataclass(frozen=True, eq=False)
class Components:
    #: Each node's component, numbered in the order of their first nodes.
    labels: Parts
    #: The nodes in each, on a worker.
    sizes: Ref


@dataclass(frozen=True, eq=False)
class _Forest:
    """Some sets, and for each the least one that links join it to."""

    sets: Bitset
    least: np.ndarray

    def links(self) -> np.ndarray:
        sets = self.sets.members()
        return np.column_stack([sets, self.least])[sets != self.least]


def components_of(matrix: Matrix) -> Components:
    labels, count = connected_parts(matrix)
    return Components(labels, totals_by_label(matrix.runner, labels, None, count))


def connected_parts(matrix: Matrix, labels: Parts | None = None) -> tuple[Parts, int]:
    """Return each node's component, and how many there are. With `labels`, those are the parts of
    each community that its own positive edges hold together."""
    runner, sets = matrix.runner, alone(matrix)
    around = matrix.neighbour_values(labels) if labels else [NO_LABELS] * len(sets)
    # First come two edges of each row, and then all edges of the rows outside the largest set.
    for most in (2, matrix.nodes):
        largest = runner.call(_largest, runner.map(_sample, sets))
        parts = matrix.blocks, around, matrix.neighbour_values(sets)
        sets = _united(matrix, sets, runner.map(_links, *parts, skipped=largest, most=most))
    return compacted(runner, sets, matrix.nodes)


def alone(matrix: Matrix) -> Parts:
    """Return labels that put each node in a set of its own."""
    return matrix.runner.map(_numbers, list(pairwise(matrix.starts.tolist())))


def _united(matrix: Matrix, sets: Parts, links: Parts) -> Parts:
    """Return the sets after the `links` have joined them. A set is named after its least node, and
    `links` are (pairs, 2) arrays of such names.

    Each worker unites what its own links join. Unless that settles it, each set is hung under the
    least one that any worker found for it, and the links between the new sets go round again.
    """
    runner, owners, nodes = matrix.runner, matrix.owners, matrix.nodes
    forests = runner.map_workers(owners, _forest, matrix.by_worker(links), nodes=nodes)
    workers, spans = max(owners) + 1, list(pairwise(matrix.starts.tolist()))
    while workers > 1:
        links = runner.map(_Forest.links, forests[:workers])
        if runner.sum(len, links) <= FEW_LINKS:
            forests = [runner.call(_forest, links, nodes)] * len(sets)
            break
        hung = runner.exchange(runner.map(cut, links, spans=spans, among=_from_sets), len(spans))
        sets = _flattened(matrix, runner.map(_hook_sets, sets, spans, hung))
        links = looked_up(runner, sets, matrix.starts, links)
        forests = runner.map_workers(owners, _next_forest, links, nodes=nodes)
    return runner.map(_redirected, sets, forests)


def without_tiny(labels: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the labels, with −1 for a component that is too small to be given a community."""
    return np.where(is_kept(sizes)[labels], labels, np.int32(-1))


def is_kept(sizes: np.ndarray) -> np.ndarray:
    largest = sizes.max()
    return sizes >= max(TINY * largest, min(_FEW_NODES, largest / 10), min(2, largest))


def _numbers(span: tuple[int, int]) -> np.ndarray:
    return np.arange(*span, dtype=np.int32)


def _sample(sets: np.ndarray) -> np.ndarray:
    return sets[:: 1 + len(sets) // 1024].copy()


def _largest(samples: list[np.ndarray]) -> int:
    values, counts = np.unique(np.concatenate(samples), return_counts=True)
    return int(values[counts.argmax()])


def _links(
    block: Block, labels: np.ndarray, sets: np.ndarray, skipped: int, most: int
) -> np.ndarray:
    return crossing_links(block.csr, labels, sets, skipped, most).copy()


def _forest(parts: Sequence[np.ndarray], nodes: int) -> _Forest:
    links = list(parts)
    sets = Bitset.of(links, nodes)
    parent = np.arange(len(sets), dtype=np.uint32)
    while links:
        some = links.pop().view(np.uint32)
        unite(parent, some if len(sets) == nodes else sets.places(some))
    flatten(parent)
    return _Forest(sets, parent if len(sets) == nodes else sets.members()[parent])


def _next_forest(links: np.ndarray, nodes: int) -> _Forest:
    return _forest([links[links[:, 0] != links[:, 1]]], nodes)


def _hook_sets(sets: np.ndarray, span: tuple[int, int], links: Sequence[np.ndarray]) -> np.ndarray:
    sets = sets.copy()
    for own in links:
        rows = own[:, 0] - np.uint32(span[0])
        sets[rows] = np.minimum(sets[rows], own[:, 1].view(np.int32))
    return sets


def _from_sets(links: np.ndarray, span: tuple[int, int]) -> np.ndarray:
    return links[slice(*np.searchsorted(links[:, 0], np.array(span, np.uint32)))]


def _flattened(matrix: Matrix, parents: Parts) -> Parts:
    """Return each node's root, found by pointer jumping."""
    runner = matrix.runner
    while True:
        # A check waits for the workers, so there are three jumps between two checks.
        for _ in range(3):
            before, parents = parents, looked_up(runner, parents, matrix.starts, parents)
        if all(runner.collect(np.array_equal, before, parents)):
            return parents


def _redirected(sets: np.ndarray, forest: _Forest) -> np.ndarray:
    return redirected(sets, forest.sets.bits, forest.sets.ranks, forest.least)
