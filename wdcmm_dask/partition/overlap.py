"""From one label for each node to its shares in a few communities.

In each step, every node sees the shares that its neighbours had before it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wdcmm_dask.engine.runner import Parts, Ref
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.overlap import add_volumes, share_out
from wdcmm_dask.membership.shares import Cover, Shares
from wdcmm_dask.partition.connected import connected_parts

#: Steps end once the memberships of fewer than this part of the nodes change, or after this many.
_SETTLED, _MOST_STEPS = 0.01, 8


@dataclass(frozen=True, eq=False)
class _Whole:
    """All nodes' shares, in the form that the kernel reads."""

    labels: np.ndarray
    shares: Shares
    lifts: np.ndarray

    def __sizeof__(self) -> int:
        return self.labels.nbytes + self.shares.__sizeof__()


def overlap_around(matrix: Matrix, labels: Ref) -> Parts:
    """Shares whose largest is in the node's own community, which must be connected."""
    shares = matrix.runner.map(_pure, matrix.split(labels))
    for _ in range(2):
        shares = _step(matrix, shares, keep_labels=True)
    return shares


def overlap_freely(matrix: Matrix, labels: Ref) -> Parts:
    """Shares that may move a node's home, and so dissolve a weak community. All are connected."""
    runner = matrix.runner
    shares = runner.map(_pure, matrix.split(labels))
    for number in range(1, _MOST_STEPS + 1):
        runner.announce(f"step {number}")
        before, shares = shares, _step(matrix, shares, keep_labels=False)
        if runner.sum(_changes, before, shares) <= _SETTLED * matrix.nodes:
            break
    runner.announce("last step")
    labels = runner.call(_labels, shares)
    labels = runner.call(_parts_apart, labels, connected_parts(matrix, labels))
    shares = runner.map(_relabelled, shares, matrix.split(labels))
    return _step(matrix, shares, keep_labels=True, release_lone=True)


def _step(matrix: Matrix, shares: Parts, keep_labels: bool, release_lone: bool = False) -> Parts:
    whole = matrix.runner.replicate(len(shares), _whole, shares, matrix.degrees, release_lone)
    return matrix.runner.map(_shared_out, matrix.blocks, whole, keep_labels=keep_labels)


def _pure(labels: np.ndarray) -> Shares:
    return Shares(Cover(np.arange(len(labels) + 1), labels), np.ones(len(labels), np.float32))


def _whole(parts: Sequence[Shares], degrees: Sequence[np.ndarray], release_lone: bool) -> _Whole:
    whole = Shares.joined(parts)
    cover = whole.cover
    labels, volumes = cover.communities[cover.offsets[:-1]], np.zeros(cover.communities.max() + 1)
    for part, own in zip(parts, degrees, strict=True):
        add_volumes(part.cover.offsets, part.cover.communities, part.values, own[0], volumes)
    lifts = volumes.sum() / np.where(volumes > 0, volumes, np.inf)
    if release_lone:
        lifts[np.bincount(labels, minlength=len(lifts)) < 2] = 0
    return _Whole(np.where(np.diff(cover.offsets) > 1, ~labels, labels), whole, lifts)


def _shared_out(block: Block, whole: _Whole, keep_labels: bool) -> Shares:
    cover, price = whole.shares.cover, math.log(max(int(np.count_nonzero(whole.lifts)), 2))
    offsets, communities, values = share_out(
        *block.arrays,
        block.start,
        whole.labels,
        cover.offsets,
        cover.communities,
        whole.shares.values,
        whole.lifts,
        price,
        keep_labels,
    )
    return Shares(Cover(offsets, communities.copy()), values.copy())


def _changes(before: Shares, after: Shares) -> int:
    """About how many nodes belong elsewhere, in whatever order."""
    one, other = (
        np.add.reduceat(s.cover.communities, s.cover.offsets[:-1]) for s in (before, after)
    )
    return int(np.count_nonzero(one != other))


def _labels(parts: Sequence[Shares]) -> np.ndarray:
    return np.concatenate([part.labels for part in parts])


def _parts_apart(before: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Each community's largest part keeps its label, and the others get new ones."""
    sizes = np.bincount(parts)
    labels = np.empty(len(sizes), np.int32)
    labels[parts] = before
    order = np.lexsort((-sizes, labels))
    lesser = order[1:][labels[order[1:]] == labels[order[:-1]]]
    labels[lesser] = before.max() + 1 + np.arange(len(lesser))
    return labels[parts]


def _relabelled(shares: Shares, labels: np.ndarray) -> Shares:
    communities = shares.cover.communities.copy()
    communities[shares.cover.offsets[:-1]] = labels
    return Shares(Cover(shares.cover.offsets, communities), shares.values)
