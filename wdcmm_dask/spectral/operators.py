"""Symmetric matrices that are applied, never filled in."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.graph.matrix import Matrix


class Operator(Protocol):
    """All that the solver knows of a matrix."""

    @property
    def runner(self) -> Runner: ...

    @property
    def starts(self) -> np.ndarray:
        """The first row of each part, and then the number of rows."""

    def times(self, thin: Parts, rough: bool = False) -> Parts:
        """Multiply by float32 row parts of a multiple of 16 columns; to 0.2% if `rough`."""


@dataclass(frozen=True, eq=False)
class Adjacency:
    """S A S, where S is the diagonal matrix of the float32 `scale`, or the identity.

    `shift` is added to the entry of every two nodes that have any edge.
    """

    matrix: Matrix
    scale: Parts | None = None
    shift: float = 0.0

    @property
    def runner(self) -> Runner:
        return self.matrix.runner

    @property
    def starts(self) -> np.ndarray:
        return self.matrix.starts

    def times(self, thin: Parts, rough: bool = False) -> Parts:
        product = self.matrix.multiply(thin, self.scale, rough)
        if not self.shift:
            return product
        runner, degrees = self.runner, self.matrix.degrees
        sums = runner.map(_linked_sum, thin, degrees)
        return runner.map(_shifted, product, degrees, [sums] * len(sums), by=self.shift)


def _linked_sum(thin: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    return np.einsum("i,ij->j", degrees.any(axis=0), thin, dtype=np.float64)


def _shifted(
    product: np.ndarray, degrees: np.ndarray, sums: list[np.ndarray], by: float
) -> np.ndarray:
    return product + np.outer(degrees.any(axis=0), (by * np.sum(sums, axis=0)).astype(np.float32))
