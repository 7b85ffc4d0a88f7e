"""Rows of the embedding, scaled to unit length."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wdcmm_dask.kernels.hashing import uniform_rows


@dataclass(frozen=True, eq=False)
class UnitRows:
    nodes: np.ndarray
    units: np.ndarray
    #: A uniform number for each node, by which every layout draws the same sample.
    draws: np.ndarray

    def __len__(self) -> int:
        return len(self.nodes)

    def __getitem__(self, which: np.ndarray) -> UnitRows:
        return UnitRows(self.nodes[which], self.units[which], self.draws[which])

    @staticmethod
    def join(parts: Sequence[UnitRows]) -> UnitRows:
        return UnitRows(
            np.concatenate([part.nodes for part in parts]),
            np.concatenate([part.units for part in parts]),
            np.concatenate([part.draws for part in parts]),
        )


def least_norm(vectors: np.ndarray) -> float:
    """Return the length below which a row could be the solver's error alone."""
    return 1e-13 if vectors.dtype == np.float64 else 1e-7


def row_norms(vectors: np.ndarray) -> np.ndarray:
    """Return the rows' lengths, with zero for those below `least_norm`."""
    norms = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
    norms[norms < least_norm(vectors)] = 0
    return norms


def unit_rows(vectors: np.ndarray, start: int, k: int, seed: int) -> UnitRows:
    """Return the nonzero rows of the first k eigenvectors, scaled to length 1."""
    norms = row_norms(vectors[:, :k])
    rows = np.flatnonzero(norms)
    draws = uniform_rows(rows + start, 1, seed)[:, 0]
    return UnitRows(rows + start, vectors[rows, :k] / norms[rows, None], draws)
