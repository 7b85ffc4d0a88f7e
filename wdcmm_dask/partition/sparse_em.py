"""EM for the sparse model: from one label for each node to its shares in a few communities.

In each step, every node sees the shares that its neighbours had before it.
"""

import math
from typing import NamedTuple

import numpy as np

from wdcmm_dask.engine.runner import Parts, Ref
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.components import connected_parts
from wdcmm_dask.graph.labels import taken, value_of_each
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.overlap import add_volumes, sparse_em_step
from wdcmm_dask.membership.label_transfer import keep_unchanged
from wdcmm_dask.membership.model import Model
from wdcmm_dask.membership.shares import Cover, PackedShares, Shares, labels_of
from wdcmm_dask.partition import louvain

#: Steps end once the memberships of fewer than this part of the nodes change, or would in the next;
#: or after this many.
_FEW_CHANGES, _MOST_STEPS = 0.01, 8
#: Real edges come in bunches, so that even a graph with few stray ones needs this background.
LEAST_BACKGROUND = 0.2
#: Where fewer nodes than this part are mixed, a further community needs more evidence.
_USUAL_MIXED = 0.2


class _Parameters(NamedTuple):
    """What a step takes as given: Σd over each community's volume, the nats that a further
    community must earn, and the part of the weight that ignores the communities."""

    lifts: np.ndarray
    price: float
    background: float


class SparseEM:
    """Runs steps of EM. Each takes the background and the part of mixed nodes from the last."""

    def __init__(self, matrix: Matrix, background: float, variance: float) -> None:
        """`variance` is that of a pair's weight, over that of a Poisson count."""
        self._matrix, self._runner, self._variance = matrix, matrix.runner, variance
        self._sums: Ref = np.array([background, 1, 0])

    @property
    def background(self) -> float:
        return _background(self._runner.gather(self._sums))

    def fit_with_fixed_labels(self, labels: Parts, previous: Parts | None = None) -> Parts:
        """Return the likeliest shares that keep each node's label, for connected communities."""
        shares = self._start(labels, previous)
        for _ in range(2):
            shares = self._step(shares, keep_labels=True)
        return self._keep_old(shares, previous, keep_labels=True)

    def fit_with_relabelling(self, labels: Parts, previous: Parts | None = None) -> Parts:
        """Return shares in connected communities. Labels may change, and weak ones dissolve.

        A node begins from its `previous` shares if they have its label first, and keeps them
        unless its edges ask for a change.
        """
        runner, shares, last = self._runner, self._start(labels, previous), 0.0
        # On a small graph another step costs next to nothing.
        caution = 4 if self._matrix.nonzeros <= louvain.ONE_TASK_NONZEROS else 1
        for number in range(1, _MOST_STEPS + 1):
            runner.meter.announce(f"step {number}")
            before, shares = shares, self._keep_old(self._step(shares), previous)
            changed = runner.sum(_count_changes, before, shares) / self._matrix.nodes
            if changed <= _FEW_CHANGES or caution * changed**2 <= _FEW_CHANGES * last:
                break
            last = changed
        runner.meter.announce("last step")
        labels = labels_of(runner, shares)
        parts, count = connected_parts(self._matrix, labels)
        of_parts = value_of_each(runner, parts, labels, count)
        labels = runner.map(taken, parts, table=runner.call(_label_parts, of_parts))
        shares = runner.map(_relabel, shares, labels)
        found = self._step(shares, keep_labels=True, release_lone=True)
        found = runner.map(_restore_tied_shares, found, shares)
        return self._keep_old(found, previous, keep_labels=True)

    def _start(self, labels: Parts, previous: Parts | None) -> Parts:
        shares = self._runner.map(Shares.pure, labels)
        return self._runner.map(_with_same_label, previous, shares) if previous else shares

    def _keep_old(self, shares: Parts, previous: Parts | None, keep_labels: bool = False) -> Parts:
        if not previous:
            return shares
        kept = self._runner.map(keep_unchanged, shares, previous, self._matrix.blocks)
        return self._runner.map(_with_same_label, kept, shares) if keep_labels else kept

    def _step(self, shares: Parts, keep_labels: bool = False, release_lone: bool = False) -> Parts:
        matrix, runner = self._matrix, self._runner
        volumes = runner.reduce(_add_padded, runner.map(_volumes, shares, matrix.degrees))
        model = runner.call(_parameters, volumes, self._sums, self._variance, release_lone)
        around = matrix.neighbour_values(runner.map(Shares.packed, shares))
        made = runner.map(_step_block, matrix.blocks, around, model=model, keep_labels=keep_labels)
        shares, sums = runner.unzip(made, 2)
        self._sums = runner.call(sum, sums)
        return shares


def infer_sparse_shares(matrix: Matrix, shares: Parts, model: Model, mixed: float) -> Parts:
    """Return the shares after one step under a stored model, whose part of mixed nodes is `mixed`.
    Unassigned nodes do not affect their neighbours, and join any community that they reach."""
    runner, volumes = matrix.runner, model.volumes[:, 0].sum(axis=0)
    # Unassigned nodes get a last label, which has no lift.
    lifts, k = _lifts(np.append(volumes, 0)), len(volumes)
    given = _Parameters(lifts, _price(lifts, mixed) * model.variance, model.background)
    shares = runner.map(_label_unassigned, shares, last=k)
    around = matrix.neighbour_values(runner.map(Shares.packed, shares))
    made = runner.map(_step_block, matrix.blocks, around, model=given, keep_labels=False)
    return runner.map(_unassign_label, runner.unzip(made, 2)[0], last=k)


def _label_unassigned(shares: Shares, last: int) -> Shares:
    return shares.where(shares.assigned, Shares.pure(np.full(len(shares.cover), last, np.int32)))


def _unassign_label(shares: Shares, last: int) -> Shares:
    return shares.only(shares.labels != last)


def _with_same_label(shares: Shares, others: Shares) -> Shares:
    return shares.where(shares.labels == others.labels, others)


def _restore_tied_shares(found: Shares, before: Shares) -> Shares:
    """Return `found`, with the shares `before` for nodes whose label leads only by a tie."""
    firsts, seconds = found.cover.offsets[:-1], found.cover.offsets[1:] - 1
    seconds = np.minimum(firsts + 1, seconds)
    is_tied = (seconds > firsts) & (found.values[seconds] == found.values[firsts])
    return before.where(is_tied & (found.labels == before.labels), found)


def _volumes(shares: Shares, degrees: np.ndarray) -> np.ndarray:
    """Return each community's volume, and how many nodes have it as their label."""
    cover = shares.cover
    sums = np.zeros((2, cover.communities.max() + 1))
    add_volumes(cover.offsets, cover.communities, shares.values, degrees[0], sums[0])
    sums[1] = np.bincount(cover.communities[cover.offsets[:-1]], minlength=sums.shape[1])
    return sums


def _add_padded(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    short, long = sorted((one, other), key=np.size)
    sums = long.copy()
    sums[:, : short.shape[1]] += short
    return sums


def _background(sums: np.ndarray) -> float:
    return float(np.float32(sums[0] / max(sums[1], 1e-300)).clip(LEAST_BACKGROUND, 0.999))


def _parameters(
    totals: np.ndarray, sums: np.ndarray, variance: float, release_lone: bool
) -> _Parameters:
    # Single precision hides the last bits of the sums, which depend on the layout.
    lifts = _lifts(totals[0].astype(np.float32).astype(float))
    lifts = lifts * (totals[1] > 1) if release_lone else lifts
    price = _price(lifts, sums[2] / (totals[1].sum() + 1))
    return _Parameters(lifts, price * variance, _background(sums))


def _lifts(volumes: np.ndarray) -> np.ndarray:
    return volumes.sum() / np.where(volumes > 0, volumes, np.inf)


def _price(lifts: np.ndarray, mixed: float) -> float:
    naming = math.log(max(int(np.count_nonzero(lifts)), 2))
    return naming + math.log(_USUAL_MIXED / mixed) if mixed else naming


def _step_block(
    block: Block, around: PackedShares, model: _Parameters, keep_labels: bool
) -> tuple[Shares, np.ndarray]:
    """Return a block's new shares, and its sums: stray weight, possible stray, and mixed nodes."""
    offsets, communities, values, *stray = sparse_em_step(
        block.csr, *around.arrays, *model, keep_labels
    )
    sums = np.array([*stray, np.count_nonzero(np.diff(offsets) > 1)])
    return Shares(Cover(offsets, communities.copy()), values.copy()), sums


def _count_changes(before: Shares, after: Shares) -> int:
    """Return about how many nodes have another set of communities."""
    one = np.add.reduceat(before.cover.communities, before.cover.offsets[:-1])
    other = np.add.reduceat(after.cover.communities, after.cover.offsets[:-1])
    return int(np.count_nonzero(one != other))


def _label_parts(of_parts: np.ndarray) -> np.ndarray:
    """Return a label for each connected part, from its size and its community. A community's
    largest part keeps the label, and the others get new ones."""
    sizes, labels = of_parts.copy()
    order = np.lexsort((-sizes, labels))
    lesser = order[1:][labels[order[1:]] == labels[order[:-1]]]
    labels[lesser] = labels.max() + 1 + np.arange(len(lesser))
    return labels


def _relabel(shares: Shares, labels: np.ndarray) -> Shares:
    communities = shares.cover.communities.copy()
    communities[shares.cover.offsets[:-1]] = labels
    return Shares(Cover(shares.cover.offsets, communities), shares.values)
