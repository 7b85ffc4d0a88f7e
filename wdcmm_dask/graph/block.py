"""A row block of the symmetric matrix."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wdcmm_dask.kernels.csr import signed_degrees
from wdcmm_dask.kernels.weights import CSR, NO_CODES


@dataclass(frozen=True, eq=False)
class Block:
    """Rows `start` … `start + rows` in CSR form, as loaded: with sorted columns and no zeros."""

    start: int
    indptr: np.ndarray  # int64
    indices: np.ndarray  # uint32
    #: The float32 weight of each entry; or with `codes`, of each code.
    values: np.ndarray
    #: In a graph with two sides, 0 for the row of a source and 1 for that of a target.
    sides: np.ndarray | None = None  # uint8
    codes: np.ndarray | None = None  # uint8
    #: Where `indices` are places in a halo, and not nodes: the place of its first row.
    place: int | None = None

    @property
    def rows(self) -> int:
        return len(self.indptr) - 1

    @property
    def nodes(self) -> np.ndarray:
        return np.arange(self.start, self.start + self.rows, dtype=np.uint32)

    @property
    def offset(self) -> int:
        """The column of the block's first row."""
        return self.start if self.place is None else self.place

    @property
    def csr(self) -> CSR:
        """The block in the form that kernels take."""
        codes = NO_CODES if self.codes is None else self.codes
        return self.indptr, self.indices, (codes, self.values), self.offset

    @property
    def weights(self) -> np.ndarray:
        return self.weights_of(slice(None))

    def weights_of(self, entries: slice | np.ndarray) -> np.ndarray:
        return self.values[entries if self.codes is None else self.codes[entries]]

    def degrees(self) -> np.ndarray:
        """Return the (2, rows) sums of the positive weights, and of the negative ones' sizes."""
        return signed_degrees(self.csr)

    @property
    def side_of_rows(self) -> np.ndarray:
        return np.zeros(self.rows, np.uint8) if self.sides is None else self.sides

    @property
    def sources(self) -> np.ndarray:
        """Each entry's row, as a column."""
        columns = np.arange(self.offset, self.offset + self.rows, dtype=np.uint32)
        return np.repeat(columns, np.diff(self.indptr))

    @staticmethod
    def joined(blocks: Sequence["Block"]) -> "Block":
        """Return consecutive blocks as one block."""
        if len(blocks) == 1:
            return blocks[0]
        lengths = np.concatenate([[0], *(np.diff(block.indptr) for block in blocks)])
        indices = np.concatenate([block.indices for block in blocks])
        sides = [block.sides for block in blocks if block.sides is not None]
        whole = np.concatenate(sides) if sides else None
        first, codes = blocks[0], [block.codes for block in blocks if block.codes is not None]
        if len(codes) == len(blocks) and all(
            np.array_equal(b.values, first.values) for b in blocks
        ):
            return Block(
                first.start, lengths.cumsum(), indices, first.values, whole, np.hstack(codes)
            )
        weights = np.concatenate([block.weights for block in blocks])
        return Block(first.start, lengths.cumsum(), indices, weights, whole)

    def by_side(self, values: np.ndarray) -> list[np.ndarray]:
        """Return `values`, whose last axis is the rows, once per side with the other zeroed."""
        return [values] if self.sides is None else [values * (self.sides == s) for s in (0, 1)]

    def first(self, rows: int) -> "Block":
        own = slice(self.indptr[rows])
        return Block(self.start, self.indptr[: rows + 1], self.indices[own], self.weights_of(own))

    def of_rows(self, values: np.ndarray) -> np.ndarray:
        """Return this block's own rows of what `Matrix.neighbour_values` gave it."""
        return values[self.offset : self.offset + self.rows]

    def own(self, nodes: np.ndarray) -> np.ndarray:
        """Return the row numbers of the `nodes` that are in this block."""
        return nodes[(nodes >= self.start) & (nodes < self.start + self.rows)] - self.start

    @property
    def nbytes(self) -> int:
        indptr, indices, weights, _ = self.csr
        return sum(array.nbytes for array in (indptr, indices, *weights))
