"""From each chunk's edges to row blocks: both directions of an edge go to its row's block."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.chunk import LocalEdges
from wdcmm_dask.kernels import csr
from wdcmm_dask.kernels.hashing import hash_entries
from wdcmm_dask.kernels.weights import coded

_RULES = {"sum": csr.SUM, "mean": csr.MEAN, "max": csr.MAX}
#: A group should have about this many entries; but dealing to many more groups than this is slow.
_GROUP_ENTRIES, _MOST_GROUPS = 100_000, 1024

#: What one chunk has for one block: the entries, and where each group's begin and the last's end.
Parcel = tuple[np.ndarray, np.ndarray]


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
    size: int
    digest: int


def group_bits(nodes: int, entries: int) -> int:
    """A block's rows form groups of 2 to this power."""
    groups = min(1 + entries // _GROUP_ENTRIES, _MOST_GROUPS)
    return min((nodes // groups).bit_length(), 16)


def route_edges(
    rows_by_block: Sequence[np.ndarray],
    edges: LocalEdges,
    starts: np.ndarray,
    bits: int,
    dtype: np.dtype,
) -> list[Parcel]:
    """Give the edges their global numbers, and make a parcel for each block."""
    ends, weight = edges
    firsts = np.append(0, ((np.diff(starts) >> bits) + 1).cumsum())
    rows, counts = np.concatenate(rows_by_block), list(map(len, rows_by_block))
    groups = (rows >> bits).astype(np.uint16) + np.repeat(firsts[:-1].astype(np.uint16), counts)
    places = np.empty(len(rows), csr.PLACE)
    places["node"] = rows + np.repeat(starts[:-1].astype(np.uint32), counts)
    places["group"], places["row"] = groups, rows & np.uint32((1 << bits) - 1)

    bounds = np.zeros(firsts[-1] + 1, np.int64)
    csr.count_by_group(ends, groups, bounds[1:])
    np.cumsum(bounds, out=bounds)
    entries, weight = np.empty(bounds[-1], csr.entry_type(dtype)), weight.astype(dtype, copy=False)
    csr.deal_to_groups(ends[0], ends[1], weight, places, bounds.astype(np.uint64), entries)
    # As bytes, records copy quickly.
    raw, bounds = entries.view(np.uint8), bounds * entries.itemsize
    return [
        (raw[bounds[low] : bounds[high]], bounds[low : high + 1] - bounds[low])
        for low, high in pairwise(firsts)
    ]


def build_block(
    parcels: Sequence[Parcel],
    span: tuple[int, int],
    sides: np.ndarray | None,
    nodes: int,
    bits: int,
    dtype: np.dtype,
    duplicates: str,
    unit: float,
) -> tuple[BlockSummary, Block, np.ndarray]:
    """The summary, the block with its weights divided by `unit`, and its (2, rows) degrees."""
    (start, stop), kind = span, csr.entry_type(dtype)
    sizes = np.diff(np.sum([offsets for _, offsets in parcels], axis=0))
    room = sizes.sum() // kind.itemsize
    columns, weights = np.empty(room, np.uint32), np.empty(room, np.float32)
    indptr, buffers = np.zeros(stop - start + 1, np.int64), np.empty((2, sizes.max()), np.uint8)
    totals = np.zeros(5, np.int64)
    for group in np.flatnonzero(sizes).tolist():
        gathered, spare = (buffer[: sizes[group]] for buffer in buffers)
        np.concatenate([raw[at[group] : at[group + 1]] for raw, at in parcels], out=gathered)
        first, kept = group << bits, totals[0]
        lengths = indptr[1 + first :][: 1 << bits]
        entries = csr.sorted_entries(gathered.view(kind), spare.view(kind), len(lengths), nodes)
        rule = _RULES[duplicates]
        counts = csr.combine_repeats(
            entries, start + first, rule, unit, lengths, columns[kept:], weights[kept:]
        )
        totals += np.array(counts, np.int64)

    kept, merged, pairs, zeros, light = totals.tolist()
    linked = int(np.count_nonzero(indptr))
    sources = 0 if sides is None else int(np.count_nonzero(indptr[1:][sides == 0]))
    codes, values = coded(_first(kept, weights))
    np.cumsum(indptr, out=indptr)
    digest = int(hash_entries(indptr, columns, weights.view(np.uint32), start))
    block = Block(
        start, indptr, _first(kept, columns), values, sides, codes if len(codes) else None
    )
    degrees = block.degrees()
    positive, negative = degrees.sum(axis=1).tolist()
    tallies, size = (merged, pairs, zeros, light, kept, linked), block.nbytes + degrees.nbytes
    return BlockSummary(*tallies, positive, negative, sources, size, digest), block, degrees


def _first(count: int, array: np.ndarray) -> np.ndarray:
    """A view where little is wasted, and else a copy that lets the rest go."""
    return array[:count] if count > 0.9 * len(array) else array[:count].copy()
