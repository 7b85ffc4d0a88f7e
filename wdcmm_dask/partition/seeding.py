"""A partition in which the seeds of each label have one community to themselves.

A label *claims* the communities that its seeds lie in. Those of one label are joined, and one that
several labels claim is divided among them by a random walk from their seeds.
"""

from typing import NamedTuple

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.footprint import Footprint
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.labels import taken
from wdcmm_dask.graph.layers import among, community_sums
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.graph.random_walk import count_visits
from wdcmm_dask.graph.seeds import Pinned, Seeds
from wdcmm_dask.kernels.simd import LANES
from wdcmm_dask.partition.contraction import contract
from wdcmm_dask.partition.sizes import community_sizes

#: A label claims a further community if its seeds are this part as dense there as in its first.
#: So one seed that is out of place cannot join two large communities.
_LEAST_DENSITY = 0.15
#: A label gets its piece of a community unless the weight that crosses the border is above this
#: part of what chance would put there. Such a piece is arbitrary, and only its seeds leave.
_MOST_CROSSING = 0.85


class Claims(NamedTuple):
    """Pairs of a community and a label, sorted by community and then by most seeds."""

    communities: np.ndarray
    groups: np.ndarray

    @property
    def places(self) -> np.ndarray:
        """Each claim's place among those to its community."""
        return np.arange(len(self.groups)) - np.searchsorted(self.communities, self.communities)

    def is_one_to_one(self, labels: int) -> bool:
        counts = (len(np.unique(each)) for each in self)
        return all(count == len(self.groups) == labels for count in counts)


def find_claims(matrix: Matrix, labels: Parts, k: int, seeds: Seeds, least_k: int) -> Claims:
    """Return the claims to k communities. None are joined if that would leave under `least_k`."""
    homes, sizes = seeds.values_at(matrix, labels), community_sizes(matrix.runner, labels, k)
    pairs = np.array([homes, seeds.groups])[:, homes >= 0]
    (communities, groups), counts = np.unique(pairs, axis=1, return_counts=True)
    by_label = np.lexsort((-sizes[communities], -counts, groups))
    firsts = by_label[np.searchsorted(groups[by_label], groups)]
    density = counts / sizes[communities]
    kept = np.flatnonzero(density >= _LEAST_DENSITY * density[firsts])
    if k - len(np.unique(communities[kept])) + len(seeds.labels) < least_k:
        kept = np.unique(firsts)
    kept = kept[np.lexsort((-counts[kept], communities[kept]))]
    return Claims(communities[kept], groups[kept])


def apply_claims(
    matrix: Matrix, labels: Parts, k: int, seeds: Seeds, claims: Claims, most_k: int
) -> tuple[Parts, int]:
    """Return new labels, and how many. The seeds' labels come first, and −1 stays unassigned."""
    runner, seeded = matrix.runner, len(seeds.labels)
    is_free = np.bincount(claims.communities, minlength=k) == 0
    # A piece is a claim's part of a community, or a whole community that no label claims.
    firsts = np.searchsorted(claims.communities, np.arange(k))
    firsts = np.append(np.where(is_free, len(claims.groups) + is_free.cumsum() - 1, firsts), -1)
    pieces = runner.map(taken, labels, table=firsts.astype(np.int32))
    of_pieces = np.concatenate([claims.groups, seeded + np.arange(is_free.sum()), [-1]])
    if claims.places.any():
        # No walk leaves its community, so all communities can share the same 16 columns.
        inside = among(matrix, labels).placed()
        places = _nearest_claims(inside, labels, seeds, claims)
        pieces = runner.map(_add_places, pieces, places)
        leaders = np.arange(len(claims.groups)) - claims.places
        is_arbitrary = _crossing(inside, pieces, len(of_pieces), leaders) > _MOST_CROSSING
        of_pieces[: len(leaders)][is_arbitrary] = claims.groups[leaders[is_arbitrary]]
    labels = runner.map(_relabel, pieces, seeds.by_block(matrix), table=of_pieces.astype(np.int32))
    if (k := seeded + int(is_free.sum())) <= most_k:
        return labels, k
    level = contract(matrix, labels, k)
    table = matrix.runner.call(_merge_free, level.blocks, level.degrees, seeded, most_k)
    return matrix.runner.map(taken, labels, table=table), most_k


def _nearest_claims(matrix: Matrix, labels: Parts, seeds: Seeds, claims: Claims) -> Parts:
    """Return, for each node, its most visits from the seeds of one claim, and that one's place."""
    runner, count = matrix.runner, np.int64(len(seeds.labels))
    nearest = runner.map(_unvisited, labels)
    Footprint.solving(matrix.size, LANES).admit(runner)
    keys = claims.communities * count + claims.groups
    own, order = seeds.values_at(matrix, labels) * count + seeds.groups, np.argsort(keys)
    found = order[np.searchsorted(keys[order], own) % len(keys)]
    places = np.where(keys[found] == own, claims.places[found], -1)
    for first in range(0, places.max() + 1, LANES):
        starts = seeds.as_columns(matrix, places - first, np.ones(len(places)))
        nearest = runner.map(_update_nearest, nearest, count_visits(matrix, starts), first=first)
    return nearest


def _unvisited(labels: np.ndarray) -> np.ndarray:
    return np.zeros((2, len(labels)), np.float32)


def _update_nearest(nearest: np.ndarray, visits: np.ndarray, first: int) -> np.ndarray:
    most = visits.max(axis=1)
    return np.where(most > nearest[0], [most, first + visits.argmax(axis=1)], nearest)


def _add_places(pieces: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    return pieces + nearest[1].astype(np.int32)


def _crossing(inside: Matrix, pieces: Parts, count: int, leaders: np.ndarray) -> np.ndarray:
    """Return the weight from each claim's piece to the rest of its community, over chance's."""
    sums = inside.runner.gather(community_sums(inside, pieces, count))
    kept, volumes = sums[:, 0].sum(axis=1)[:, 1 : 1 + len(leaders)]
    wholes = np.bincount(leaders, volumes)[leaders]
    expected = volumes * (wholes - volumes) / np.maximum(wholes, 1e-300)
    return ((volumes - kept) / np.maximum(expected, 1e-300)).astype(np.float32)


def _relabel(pieces: np.ndarray, pinned: Pinned, table: np.ndarray) -> np.ndarray:
    labels = table[pieces]
    labels[pinned.rows] = pinned.values
    return labels


def _merge_free(blocks: Parts, degrees: Parts, seeded: int, most: int) -> np.ndarray:
    """Return new numbers for the nodes of a contracted graph, which leave `most` of them.

    In turn, the lightest community that has no seeds joins the one that it is most tied to.
    """
    block, volumes = Block.joined(blocks), np.hstack(degrees).sum(axis=0)
    weights, numbers = np.zeros((block.rows, block.rows)), np.arange(block.rows)
    weights[block.sources, block.indices] = block.weights
    while len(used := np.unique(numbers)) > most:
        gone = used[seeded + volumes[used[seeded:]].argmin()]
        others = used[used != gone]
        kept = others[(weights[gone, others] / np.maximum(volumes[others], 1e-30)).argmax()]
        weights[kept] += weights[gone]
        weights[:, kept] += weights[:, gone]
        volumes[kept] += volumes[gone]
        numbers[numbers == gone] = kept
    return np.append(np.searchsorted(used, numbers), -1).astype(np.int32)
