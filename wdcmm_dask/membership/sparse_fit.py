"""A fit whose row parts are the memberships themselves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.membership.shares import Cover, Shares


@dataclass(frozen=True, eq=False)
class SparseFit:
    k: int
    #: The community that each label in the rows stands for.
    numbers: np.ndarray
    block_matrix = rates = corners = None
    is_many = True

    def cover(self, rows: Shares) -> Cover:
        return Cover(rows.cover.offsets, self.numbers[rows.cover.communities])

    def memberships(self, rows: Shares) -> Shares:
        return Shares(self.cover(rows), rows.values)

    def renumbered(self, order: np.ndarray) -> SparseFit:
        return SparseFit(len(order), np.argsort(order)[-self.k :].astype(np.int32)[self.numbers])


def listed(matrix: Matrix, shares: Parts) -> tuple[SparseFit, Parts]:
    """Nodes without an edge become unassigned, and labels that no node has are left out."""
    runner = matrix.runner
    rows = runner.map(_linked, shares, matrix.degrees)
    return runner.gather(runner.call(_numbered, runner.map(_labels, rows))), rows


def _linked(shares: Shares, degrees: np.ndarray) -> Shares:
    cover, linked = shares.cover, degrees.sum(axis=0) > 0
    if linked.all():
        return shares
    kept = linked[cover.rows]
    offsets = np.append(0, (np.diff(cover.offsets) * linked).cumsum())
    return Shares(Cover(offsets, cover.communities[kept]), shares.values[kept])


def _labels(shares: Shares) -> np.ndarray:
    return np.flatnonzero(np.bincount(shares.cover.communities)).astype(np.int32)


def _numbered(parts: Sequence[np.ndarray]) -> SparseFit:
    used = np.bincount(np.concatenate(parts)) > 0
    return SparseFit(int(used.sum()), np.maximum(used.cumsum(dtype=np.int32) - 1, 0))
