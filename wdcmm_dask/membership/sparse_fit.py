"""A fit whose row parts are the memberships themselves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.membership.shares import Cover, Shares


@dataclass(frozen=True, eq=False)
class SparseFit:
    k: int
    #: The community that each label in the rows stands for.
    numbers: np.ndarray
    #: With levels, a row for each above the finest: the ancestor of each community, or −1.
    ancestors: np.ndarray | None = None
    #: For each community, or −1: a broad one that holds it, if the method came upon such.
    broad_labels: np.ndarray | None = None
    block_matrix = rates = corners = None
    is_many, of_largest = True, 0.0

    def cover(self, rows: Shares) -> Cover:
        return Cover(rows.cover.offsets, self.numbers[rows.cover.communities])

    def memberships(self, rows: Shares) -> Shares:
        return Shares(self.cover(rows), rows.values)

    def renumbered(self, order: np.ndarray) -> SparseFit:
        numbers = np.argsort(order)[-self.k :].astype(np.int32)
        above, broad = (
            None if each is None else np.where(order < 0, np.int32(-1), each[..., order])
            for each in (self.ancestors, self.broad_labels)
        )
        return SparseFit(len(order), numbers[self.numbers], above, broad)


def listed(matrix: Matrix, shares: Parts) -> tuple[SparseFit, Parts]:
    """Unassign the nodes that have no positive edge, and drop the labels that no node has."""
    runner = matrix.runner
    rows = runner.map(_linked, shares, matrix.degrees, layer=int(not matrix.positive_weight))
    return number_labels(runner, rows), rows


def number_labels(runner: Runner, shares: Parts) -> SparseFit:
    """Return the fit whose communities are the labels that some node has."""
    return runner.gather(runner.call(_numbered, runner.map(_labels, shares)))


def _linked(shares: Shares, degrees: np.ndarray, layer: int) -> Shares:
    linked = degrees[layer] > 0
    return shares if linked.all() else shares.only(linked)


def _labels(shares: Shares) -> np.ndarray:
    return np.flatnonzero(np.bincount(shares.cover.communities)).astype(np.int32)


def _numbered(parts: Sequence[np.ndarray]) -> SparseFit:
    used = np.bincount(np.concatenate(parts)) > 0
    return SparseFit(int(used.sum()), np.maximum(used.cumsum(dtype=np.int32) - 1, 0))
