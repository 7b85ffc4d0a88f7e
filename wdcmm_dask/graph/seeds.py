"""Seeds: nodes whose labels are known. They are few, so the client holds them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.simd import LANES


@dataclass(frozen=True, eq=False)
class Pinned:
    """The rows of one block's seeds, and a value for each."""

    rows: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Seeds:
    #: The seeds' numbers in the graph, in ascending order, and each one's index in `labels`.
    numbers: np.ndarray
    groups: np.ndarray
    labels: pa.Array
    #: The `seeds` of run.json.
    record: dict[str, Any]
    warnings: list[str]

    def by_block(self, matrix: Matrix, values: np.ndarray | None = None) -> list[Pinned]:
        """Return a column for `map`: each block's seeds, with `values` or else their groups."""
        cuts = np.searchsorted(self.numbers, matrix.starts[1:-1])
        values = self.groups if values is None else values
        parts = np.split(self.numbers, cuts), matrix.starts[:-1], np.split(values, cuts)
        return [Pinned(numbers - start, own) for numbers, start, own in zip(*parts, strict=True)]

    def as_columns(self, matrix: Matrix, columns: np.ndarray, values: np.ndarray) -> Parts:
        """Return a matrix of `LANES` columns, with each seed's value in its row and column. Seeds
        with any other column are left out, so that a caller can take the labels in batches."""
        entries = self.by_block(matrix, np.column_stack([columns, values]))
        return matrix.runner.map(_thin_rows, entries, np.diff(matrix.starts).tolist())

    def values_at(self, matrix: Matrix, parts: Parts) -> np.ndarray:
        """Return the seeds' rows of an array that the workers hold."""
        rows = [each.rows for each in self.by_block(matrix)]
        return np.concatenate(matrix.runner.collect(np.take, parts, rows, axis=0))


def _thin_rows(entries: Pinned, size: int) -> np.ndarray:
    rows, (columns, values) = entries.rows, entries.values.T
    thin, is_here = np.zeros((size, LANES), np.float32), (columns >= 0) & (columns < LANES)
    thin[rows[is_here], columns[is_here].astype(int)] = values[is_here]
    return thin
