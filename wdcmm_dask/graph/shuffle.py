"""From each chunk's edges to row blocks: both directions of an edge go to its row's block."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.chunk import LocalEdges
from wdcmm_dask.graph.matrix import Matrix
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

    pairs: int
    nonzeros: int
    linked_nodes: int
    positive_weight: float
    negative_weight: float
    linked_sources: int
    size: int
    digest: int
    merged_rows: int = 0
    zero_pairs: int = 0
    too_light_pairs: int = 0


#: A block with its summary and its (2, rows) degrees.
BuiltBlock = tuple[BlockSummary, Block, np.ndarray]


def group_bits(nodes: int, entries: int) -> int:
    """Return the base-2 logarithm of the number of rows in a group."""
    groups = min(1 + entries // _GROUP_ENTRIES, _MOST_GROUPS)
    return min((nodes // groups).bit_length(), 16)


def route_edges(
    rows_by_block: Sequence[np.ndarray],
    by_layer: Mapping[str, LocalEdges],
    layer: str,
    starts: np.ndarray,
    bits: int,
    dtype: np.dtype,
) -> list[Parcel]:
    """Give a layer's edges their global numbers, and make a parcel for each block."""
    firsts = np.append(0, ((np.diff(starts) >> bits) + 1).cumsum())
    if layer not in by_layer:
        return [(np.empty(0, np.uint8), np.zeros(n + 1, np.int64)) for n in np.diff(firsts)]
    ends, weight = by_layer[layer]
    rows, counts = np.concatenate(rows_by_block), list(map(len, rows_by_block))
    groups = (rows >> bits).astype(np.uint16) + np.repeat(firsts[:-1].astype(np.uint16), counts)
    places = np.empty(len(rows), csr.PLACE)
    places["node"] = rows + np.repeat(starts[:-1].astype(np.uint32), counts)
    places["group"], places["row"] = groups, rows & np.uint32((1 << bits) - 1)

    bounds = np.zeros(firsts[-1] + 1, np.int64)
    csr.count_by_group(ends[0], ends[1], groups, bounds[1:])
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
    kinds: np.ndarray | None,
    nodes: int,
    bits: int,
    dtype: np.dtype,
    duplicates: str,
    unit: float,
) -> BuiltBlock:
    """Sort and combine the entries, and divide their weights by `unit`."""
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
    sides = None if kinds is None else np.minimum(kinds, np.uint8(1))
    arrays = np.cumsum(indptr, out=indptr), _first(kept, columns), _first(kept, weights)
    summary, block, degrees = finished_block(start, *arrays, sides, pairs)
    summary = replace(summary, merged_rows=merged, zero_pairs=zeros, too_light_pairs=light)
    return summary, block, degrees


def finished_block(
    start: int,
    indptr: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    sides: np.ndarray | None,
    pairs: int | None = None,
) -> BuiltBlock:
    """Make a block of CSR arrays. Its `pairs` are counted unless they are given."""
    codes, values = coded(weights)
    block = Block(start, indptr, columns, values, sides, codes if len(codes) else None)
    pairs = int(np.count_nonzero(columns >= block.sources)) if pairs is None else pairs
    is_linked, degrees = indptr[1:] > indptr[:-1], block.degrees()
    sources = 0 if sides is None else int(np.count_nonzero(is_linked[sides == 0]))
    digest = int(hash_entries(indptr, columns, weights.view(np.uint32), start))
    positive, negative = degrees.sum(axis=1).tolist()
    counts, size = (pairs, len(columns), int(is_linked.sum())), block.nbytes + degrees.nbytes
    return BlockSummary(*counts, positive, negative, sources, size, digest), block, degrees


def as_matrix(
    runner: Runner, built: Parts, starts: np.ndarray, unit: float
) -> tuple[Matrix, list[BlockSummary]]:
    """Return the matrix of some `BuiltBlock`s, and their summaries. The list is emptied."""
    summaries, blocks, degrees = runner.unzip(built, 3)
    built.clear()
    parts: list[BlockSummary] = runner.gather(summaries)
    names = "nonzeros", "linked_nodes", "positive_weight", "negative_weight", "linked_sources"
    sums = {name: total(parts, name) for name in names}
    sums |= {
        "loaded_bytes": total(parts, "size"),
        "digest": f"{total(parts, 'digest') % 2**64:016x}",
    }
    return Matrix(runner, blocks, degrees, starts, unit, **sums), parts


def total(summaries: Sequence[Any], name: str) -> Any:
    return sum(getattr(summary, name) for summary in summaries)


def _first(count: int, array: np.ndarray) -> np.ndarray:
    """Return the first `count` items: a view if little is wasted, and otherwise a copy."""
    return array[:count] if count > 0.9 * len(array) else array[:count].copy()
