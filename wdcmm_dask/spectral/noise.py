"""How much of the decomposed matrix M is noise, judged from a sample of its rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wdcmm_dask.engine.runner import Parts, Ref
from wdcmm_dask.graph.block import Block
from wdcmm_dask.kernels.hashing import uniform_rows
from wdcmm_dask.kernels.variance import row_squares
from wdcmm_dask.spectral.operators import Adjacency

SAMPLE_NODES = 10_000


@dataclass(frozen=True, eq=False)
class Sample:
    """Some of the nonzero rows of M; the seed alone decides which."""

    nodes: np.ndarray
    #: Σ_j M(i, j)² of each row.
    squares: np.ndarray
    #: Their rows in the eigenvectors.
    vectors: np.ndarray
    #: How many nonzero rows M has.
    population: int

    def variances(self, values: np.ndarray) -> np.ndarray:
        """What the leading eigenpairs with these `values` leave of each row's squares."""
        explained = self.vectors[:, : len(values)].astype(np.float64) ** 2 @ values**2
        return np.maximum(self.squares - explained, 0)

    def noise_edge(self, values: np.ndarray) -> float:
        """The largest eigenvalue of a random matrix with the variances that `values` leave.

        For equal rows this is the semicircle's 2σ. For unequal ones it is the edge of the
        spectrum when entry (i, j) has the variance v_i v_j / Σv.
        """
        variances = self.variances(values)
        if not variances.any():
            return 0.0
        trials = np.linspace(0.02, 0.999, 64)[:, None] / variances.max()
        squared = (variances / (trials * (1 - trials * variances))).sum(axis=1) / variances.sum()
        # The largest eigenvalue strays from the edge by the order of n^(−2/3).
        return float(np.sqrt(squared.min()) * (1 + self.population ** (-2 / 3)))


def squared_rows(operator: Adjacency) -> Parts:
    """Σ_j M(i, j)² for each row i."""
    matrix, runner = operator.matrix, operator.runner
    whole = runner.replicate(len(matrix.blocks), _whole_scale, operator.scale, matrix.nodes)
    return runner.map(_squared_rows, matrix.blocks, whole)


def sample_rows(operator: Adjacency, squares: Parts, vectors: Parts | None, seed: int) -> Ref:
    """A `Sample` on a worker."""
    runner, starts = operator.runner, operator.starts[:-1].tolist()
    parts = runner.map(_draw, squares, vectors or [None] * len(starts), starts, seed=seed)
    return runner.call(_join, parts)


def _whole_scale(scale: Sequence[np.ndarray] | None, nodes: int) -> np.ndarray:
    return np.ones(nodes, np.float32) if scale is None else np.concatenate(scale)


def _squared_rows(block: Block, scale: np.ndarray) -> np.ndarray:
    out = np.empty(block.rows)
    row_squares(*block.arrays, scale, out)
    return out * scale[block.start : block.start + block.rows].astype(np.float64) ** 2


def _lowest(lots: np.ndarray) -> np.ndarray:
    bound = np.inf if len(lots) <= SAMPLE_NODES else np.partition(lots, SAMPLE_NODES)[SAMPLE_NODES]
    return lots < bound


def _draw(
    squares: np.ndarray, vectors: np.ndarray | None, start: int, seed: int
) -> tuple[np.ndarray, Sample]:
    lots = uniform_rows(start, len(squares), 1, seed)[:, 0]
    nonzero = np.flatnonzero(squares)
    rows = nonzero[_lowest(lots[nonzero])]
    chosen = np.empty((len(rows), 0)) if vectors is None else vectors[rows]
    return lots[rows], Sample(rows + start, squares[rows], chosen, len(nonzero))


def _join(parts: Sequence[tuple[np.ndarray, Sample]]) -> Sample:
    lots, samples = zip(*parts, strict=True)
    kept = _lowest(np.concatenate(lots))
    return Sample(
        np.concatenate([sample.nodes for sample in samples])[kept],
        np.concatenate([sample.squares for sample in samples])[kept],
        np.concatenate([sample.vectors for sample in samples])[kept],
        sum(sample.population for sample in samples),
    )
