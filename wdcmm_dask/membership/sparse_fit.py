"""A fit of the sparse model, whose row parts are the memberships; and the levels above it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.covers import add_up_shares
from wdcmm_dask.membership.shares import Cover, Shares


@dataclass(frozen=True, eq=False)
class SparseFit:
    k: int
    #: The community that each label in the rows stands for.
    numbers: np.ndarray
    #: With levels, a row for each above the finest: the ancestor of each community, or −1.
    ancestors: np.ndarray | None = None
    #: For each community, a broad one that holds it or −1; None if no broad partition was made.
    broad_labels: np.ndarray | None = None
    block_matrix = rates = corners = None
    is_many, of_largest = True, 0.0

    def memberships(self, rows: Any) -> Shares:
        return Shares(Cover(rows.cover.offsets, self.numbers[rows.cover.communities]), rows.values)

    def renumbered(self, order: np.ndarray) -> SparseFit:
        numbers = np.argsort(order)[-self.k :].astype(np.int32)
        above, broad = (
            None if each is None else np.where(order < 0, np.int32(-1), each[..., order])
            for each in (self.ancestors, self.broad_labels)
        )
        return SparseFit(len(order), numbers[self.numbers], above, broad)


def as_sparse_fit(matrix: Matrix, shares: Parts) -> tuple[SparseFit, Parts]:
    """Return a fit and its rows, without nodes that have no positive edge or unused labels."""
    runner, layer = matrix.runner, int(not matrix.positive_weight)
    rows = runner.map(_unassign_isolated, shares, matrix.degrees, layer=layer)
    return number_labels(runner, rows)


def number_labels(runner: Runner, shares: Parts) -> tuple[SparseFit, Parts]:
    """Return the fit whose communities are the labels that some node has first, and its rows."""
    numbers = runner.call(_numbers, runner.map(_used_labels, shares))
    fit = runner.gather(runner.call(_as_fit, numbers))
    return fit, runner.map(_drop_unused_labels, shares, numbers=numbers)


def _unassign_isolated(shares: Shares, degrees: np.ndarray, layer: int) -> Shares:
    linked = degrees[layer] > 0
    return shares if linked.all() else shares.only(linked)


def _used_labels(shares: Shares) -> np.ndarray:
    return np.flatnonzero(np.bincount(shares.labels + 1)[1:]).astype(np.int32)


def _numbers(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Return each label's community; −1 if no node has it first, and for a last label too."""
    is_used = np.append(np.bincount(np.concatenate(parts)) > 0, False)
    return np.where(is_used, is_used.cumsum(dtype=np.int32) - 1, np.int32(-1))


def _as_fit(numbers: np.ndarray) -> SparseFit:
    return SparseFit(int(numbers.max()) + 1, np.maximum(numbers, 0))


def _drop_unused_labels(shares: Shares, numbers: np.ndarray) -> Shares:
    communities = shares.cover.communities
    if numbers.take(communities, mode="clip").min(initial=0) >= 0:
        return shares
    labels = np.arange(communities.max() + 1)
    return shares.renumbered(np.where(numbers.take(labels, mode="clip") >= 0, labels, -1))


@dataclass(frozen=True, eq=False)
class CoarseFit:
    """A level above the finest. A node's share in a community is the sum of those below it."""

    k: int
    finest: SparseFit
    #: For each community of the finest level, the one that holds it; −1 for an unused number.
    ancestors: np.ndarray
    block_matrix = rates = corners = None
    is_many, of_largest = True, 0.0

    def memberships(self, rows: Any) -> Shares:
        return coarsened(self.finest.memberships(rows), self.ancestors)

    def renumbered(self, order: np.ndarray) -> CoarseFit:
        numbers = np.full(self.k + 1, -1, np.int32)
        numbers[order[order >= 0]] = np.flatnonzero(order >= 0)
        return CoarseFit(len(order), self.finest, numbers[self.ancestors])


def levels_above(fit: SparseFit) -> list[CoarseFit]:
    """Return the fit of each level above the finest, the coarsest first."""
    rows = () if fit.ancestors is None else fit.ancestors
    return [CoarseFit(int(row.max()) + 1, fit, row) for row in rows]


def coarsened(shares: Shares, ancestors: np.ndarray) -> Shares:
    """Return the shares summed by ancestor. A node's label is the ancestor of its own label, even
    where its other shares add up to more."""
    cover = shares.cover
    offsets, communities, values = add_up_shares(
        cover.offsets, ancestors[cover.communities], shares.values
    )
    labels = np.append(ancestors, np.int32(-1))[shares.labels]
    return Shares(Cover(offsets, communities), values, given_labels=labels)
