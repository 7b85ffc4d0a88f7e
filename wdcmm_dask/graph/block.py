"""A row block of the symmetric matrix."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wdcmm_dask.engine.runner import Delivery, opened
from wdcmm_dask.kernels import csr

_GROUPS = 256
_RULES = {"sum": csr.SUM, "mean": csr.MEAN, "max": csr.MAX}


@dataclass(frozen=True, eq=False)
class Block:
    """Rows `start` … `start + rows` in CSR form, as loaded: with sorted columns and no zeros."""

    start: int
    indptr: np.ndarray  # int64
    indices: np.ndarray  # uint32
    weights: np.ndarray  # float32
    #: In a graph with two sides, 0 for the row of a source and 1 for that of a target.
    sides: np.ndarray | None = None  # uint8

    @property
    def rows(self) -> int:
        return len(self.indptr) - 1

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.indptr, self.indices, self.weights

    @property
    def sources(self) -> np.ndarray:
        """The node of each entry's row."""
        nodes = np.arange(self.start, self.start + self.rows, dtype=np.uint32)
        return np.repeat(nodes, np.diff(self.indptr))

    @staticmethod
    def joined(blocks: Sequence["Block"]) -> "Block":
        """Neighbouring blocks as one."""
        if len(blocks) == 1:
            return blocks[0]
        lengths = np.concatenate([[0], *(np.diff(block.indptr) for block in blocks)])
        indices, weights = (np.concatenate([b.arrays[at] for b in blocks]) for at in (1, 2))
        sides = [block.sides for block in blocks if block.sides is not None]
        whole = np.concatenate(sides) if sides else None
        return Block(blocks[0].start, lengths.cumsum(), indices, weights, whole)

    def by_side(self, values: np.ndarray) -> list[np.ndarray]:
        """Values whose last axis is the rows: for each side with zeros for the other, or whole."""
        return [values] if self.sides is None else [values * (self.sides == s) for s in (0, 1)]

    def first(self, rows: int) -> "Block":
        end = self.indptr[rows]
        return Block(self.start, self.indptr[: rows + 1], self.indices[:end], self.weights[:end])

    def own(self, nodes: np.ndarray) -> np.ndarray:
        """The rows of those of `nodes` that are in this block."""
        return nodes[(nodes >= self.start) & (nodes < self.start + self.rows)] - self.start

    def __sizeof__(self) -> int:
        # Dask decides by this what to spill and what to move.
        return sum(array.nbytes for array in self.arrays)


@dataclass(frozen=True)
class BlockSummary:
    """Counts of rows and unordered pairs, and sums over the stored entries."""

    merged_rows: int
    pairs: int
    zero_pairs: int
    too_light_pairs: int
    nonzeros: int
    linked_nodes: int
    positive_weight: float
    negative_weight: float
    linked_sources: int


def build_block(
    sent: Delivery, start: int, stop: int, sides: np.ndarray | None, duplicates: str, unit: float
) -> tuple[BlockSummary, Block, np.ndarray]:
    """The summary, the block with its weights divided by `unit`, and its (2, rows) degrees."""
    parcels = opened(sent)
    indptr = np.zeros(stop - start + 1, np.int64)
    for parcel in parcels:
        csr.count_by_row(parcel, start, indptr[1:])
    longest = int(indptr.max())
    np.cumsum(indptr, out=indptr)

    # Two rounds of a few hundred destinations are much quicker than one of a million.
    shift = ((stop - start) // _GROUPS).bit_length()
    grouped, cursor = np.empty(indptr[-1], parcels[0].dtype), indptr[:: 1 << shift].copy()
    for parcel in parcels:
        csr.deal_to_groups(parcel, start, shift, cursor, grouped)
    columns, raw = (
        np.empty(len(grouped), np.uint32),
        np.empty(len(grouped), grouped.dtype["weight"]),
    )
    csr.deal_to_rows(grouped, start, indptr[:-1].copy(), columns, raw)
    del grouped
    csr.sort_rows(indptr, columns, raw, longest)
    weights = raw if raw.dtype == np.float32 else np.empty(len(raw), np.float32)
    counts = csr.combine_repeats(indptr, columns, raw, start, _RULES[duplicates], unit, weights)

    kept = int(indptr[-1])
    block = Block(start, indptr, _first(kept, columns), _first(kept, weights), sides)
    degrees = np.empty((2, block.rows))
    csr.signed_degrees(indptr, block.weights, degrees)
    linked = int(np.count_nonzero(np.diff(indptr)))
    positive, negative = degrees.sum(axis=1).tolist()
    sources = 0 if sides is None else int(np.count_nonzero(np.diff(indptr)[sides == 0]))
    return BlockSummary(*counts, kept, linked, positive, negative, sources), block, degrees


def _first(count: int, array: np.ndarray) -> np.ndarray:
    """A view where little is wasted, and else a copy that lets the rest go."""
    return array[:count] if count > 0.9 * len(array) else array[:count].copy()
