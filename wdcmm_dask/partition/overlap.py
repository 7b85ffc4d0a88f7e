"""From one label for each node to its shares in a few communities.

In each step, every node sees the shares that its neighbours had before it.
"""

import math

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.labels import taken, totals_by_label
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.overlap import add_volumes, share_out
from wdcmm_dask.membership.carrying import held
from wdcmm_dask.membership.shares import Cover, PackedShares, Shares, labels_of
from wdcmm_dask.partition.connected import connected_parts

#: Steps end once the memberships of fewer than this part of the nodes change, or after this many.
_FEW_CHANGES, _MOST_STEPS = 0.01, 8


def overlap_around(matrix: Matrix, labels: Parts, previous: Parts | None = None) -> Parts:
    """The likeliest shares whose largest is in the node's community, which must be connected."""
    runner = matrix.runner
    shares = runner.map(_pure, labels)
    if previous:
        shares = runner.map(_with_same_label, previous, shares)
    for _ in range(2):
        shares = _step(matrix, shares, keep_labels=True)
    if previous:
        shares = runner.map(
            _with_same_label, runner.map(held, shares, previous, matrix.blocks), shares
        )
    return shares


def overlap_freely(matrix: Matrix, labels: Parts, previous: Parts | None = None) -> Parts:
    """Shares that may change a node's label, and so dissolve a weak community. All are connected.

    A node begins from its `previous` shares if they have its label first, and keeps them unless
    its edges ask for a change.
    """
    runner = matrix.runner

    def step(shares: Parts, is_last: bool) -> Parts:
        found = _step(matrix, shares, keep_labels=is_last, release_lone=is_last)
        found = runner.map(_unbent, found, shares) if is_last else found
        if not previous:
            return found
        kept = runner.map(held, found, previous, matrix.blocks)
        return runner.map(_with_same_label, kept, found) if is_last else kept

    shares = runner.map(_pure, labels)
    if previous:
        shares = runner.map(_with_same_label, previous, shares)
    for number in range(1, _MOST_STEPS + 1):
        runner.announce(f"step {number}")
        before, shares = shares, step(shares, is_last=False)
        if runner.sum(_changes, before, shares) <= _FEW_CHANGES * matrix.nodes:
            break
    runner.announce("last step")
    labels = labels_of(runner, shares)
    parts, count = connected_parts(matrix, labels)
    totals = totals_by_label(runner, parts, runner.map(_counted, labels), count)
    labels = runner.map(taken, parts, table=runner.call(_parts_apart, totals))
    return step(runner.map(_relabelled, shares, labels), is_last=True)


def _step(matrix: Matrix, shares: Parts, keep_labels: bool, release_lone: bool = False) -> Parts:
    runner = matrix.runner
    volumes = runner.reduce(_added, runner.map(_volumes, shares, matrix.degrees))
    lifts = runner.call(_lifts, volumes, release_lone)
    around = matrix.neighbour_values(runner.map(_packed, shares))
    return runner.map(_shared_out, matrix.blocks, around, lifts=lifts, keep_labels=keep_labels)


def _pure(labels: np.ndarray) -> Shares:
    return Shares(Cover(np.arange(len(labels) + 1), labels), np.ones(len(labels), np.float32))


def _with_same_label(shares: Shares, others: Shares) -> Shares:
    return shares.where(shares.labels == others.labels, others)


def _unbent(found: Shares, before: Shares) -> Shares:
    """Where a node's label stays first only by a tie, it keeps the shares that it had."""
    firsts, seconds = found.cover.offsets[:-1], found.cover.offsets[1:] - 1
    seconds = np.minimum(firsts + 1, seconds)
    is_tied = (seconds > firsts) & (found.values[seconds] == found.values[firsts])
    return before.where(is_tied & (found.labels == before.labels), found)


def _packed(shares: Shares) -> PackedShares:
    return PackedShares.of(shares.cover, shares.values)


def _volumes(shares: Shares, degrees: np.ndarray) -> np.ndarray:
    """Each community's volume, and the nodes that have it first."""
    cover = shares.cover
    sums = np.zeros((2, cover.communities.max() + 1))
    add_volumes(cover.offsets, cover.communities, shares.values, degrees[0], sums[0])
    sums[1] = np.bincount(cover.communities[cover.offsets[:-1]], minlength=sums.shape[1])
    return sums


def _added(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    short, long = sorted((one, other), key=np.size)
    sums = long.copy()
    sums[:, : short.shape[1]] += short
    return sums


def _lifts(sums: np.ndarray, release_lone: bool) -> np.ndarray:
    # Single precision hides the last bits of the sums, which depend on the layout.
    volumes = sums[0].astype(np.float32).astype(float)
    lifts = volumes.sum() / np.where(volumes > 0, volumes, np.inf)
    return lifts * (sums[1] > 1) if release_lone else lifts


def _shared_out(block: Block, around: PackedShares, lifts: np.ndarray, keep_labels: bool) -> Shares:
    price = math.log(max(int(np.count_nonzero(lifts)), 2))
    offsets, communities, values = share_out(
        *block.arrays,
        block.offset,
        around.marks,
        around.lists,
        around.lists.view(np.float32),
        lifts,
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


def _counted(labels: np.ndarray) -> np.ndarray:
    return np.stack([np.ones_like(labels), labels])


def _parts_apart(totals: np.ndarray) -> np.ndarray:
    """From each part's nodes and the sum of their labels. A community's largest part keeps its
    label, and the others get new ones."""
    sizes, labels = totals[0], np.rint(totals[1] / totals[0]).astype(np.int32)
    order = np.lexsort((-sizes, labels))
    lesser = order[1:][labels[order[1:]] == labels[order[:-1]]]
    labels[lesser] = labels.max() + 1 + np.arange(len(lesser))
    return labels


def _relabelled(shares: Shares, labels: np.ndarray) -> Shares:
    communities = shares.cover.communities.copy()
    communities[shares.cover.offsets[:-1]] = labels
    return Shares(Cover(shares.cover.offsets, communities), shares.values)
