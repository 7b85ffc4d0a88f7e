"""Symmetric matrices that are applied, never filled in."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.runner import Parts, Runner


class Operator(Protocol):
    """All that the solver knows of a matrix."""

    @property
    def runner(self) -> Runner: ...

    @property
    def starts(self) -> np.ndarray:
        """The first row of each part, and then the number of rows."""

    def times(self, thin: Parts, rough: bool = False) -> Parts:
        """The product with float32 row parts of a multiple of 16 columns; to 0.2% if `rough`."""


@dataclass(frozen=True, eq=False)
class Adjacency:
    """S A S, where S is the diagonal matrix of the float32 `scale`, or the identity."""

    matrix: Matrix
    scale: Parts | None = None

    @property
    def runner(self) -> Runner:
        return self.matrix.runner

    @property
    def starts(self) -> np.ndarray:
        return self.matrix.starts

    def times(self, thin: Parts, rough: bool = False) -> Parts:
        return self.matrix.multiply(thin, self.scale, rough)
