"""Numbering nodes by the order of their ids, with each block holding one range of ids.

The numbers depend on the ids alone, so row order and file layout leave no trace.
"""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.arrow import as_arrow, as_bytes, as_numpy
from wdcmm_dask.kernels.factorize import (
    factorize,
    factorize_texts,
    factorize_unsorted,
    first_places,
    hash_texts,
    match_texts,
    translate,
)

#: The bits that say in which columns an id occurs; and sorted ids with those roles.
SOURCE, TARGET = 1, 2
Ends = tuple[pa.Array, np.ndarray]


def number_ids(arrays: Sequence[pa.Array]) -> tuple[pa.Array, np.ndarray]:
    """Return the sorted distinct ids of arrays of one type, and each value's uint32 position."""
    kind = arrays[0].type
    if pa.types.is_integer(kind):
        distinct, codes = factorize([as_numpy(array) for array in arrays])
        return as_arrow(distinct), codes
    if kind in (pa.large_string(), pa.large_binary()):
        texts, codes = _distinct_by_hash(arrays)
        firsts, positions = factorize_texts(*as_bytes(texts))
        translate(codes, positions, codes)
        return texts.take(as_arrow(firsts)), codes
    encoded = pa.chunked_array(arrays, kind).dictionary_encode().combine_chunks()
    order = pc.sort_indices(encoded.dictionary)
    position = np.empty(len(order), np.uint32)
    position[as_numpy(order)] = np.arange(len(order), dtype=np.uint32)
    codes = as_numpy(encoded.indices).astype(np.uint32)
    translate(codes, position, codes)
    return encoded.dictionary.take(order), codes


def _distinct_by_hash(arrays: Sequence[pa.Array]) -> tuple[pa.Array, np.ndarray]:
    """Return the texts with few repeats or none, and the place of each value among them."""
    hashes, codes, _ = factorize_unsorted([hash_texts(*as_bytes(array)) for array in arrays])
    starts, places = np.cumsum([0, *map(len, arrays)]), first_places(codes, len(hashes))
    by_array = np.split(places, np.searchsorted(places, starts[1:-1]))
    firsts = map(as_arrow, map(np.subtract, by_array, starts))
    texts = pa.concat_arrays(list(map(pa.Array.take, arrays, firsts)))
    pairs = zip(map(as_bytes, arrays), np.split(codes, starts[1:-1]), strict=True)
    if all(match_texts(*own, own_codes, *as_bytes(texts)) for own, own_codes in pairs):
        return texts, codes
    # Two different texts have the same hash.
    return pa.concat_arrays(arrays), np.arange(len(codes), dtype=np.uint32)


def choose_splitters(
    samples: Sequence[pa.Array], sizes: Sequence[int], kind: pa.DataType, blocks: int
) -> list[Any]:
    """Return the first id of every block but the first, so that blocks get about equal nonzeros.

    `samples[c]` are ids drawn evenly from the `sizes[c]` edge ends of chunk c.
    """
    ids, codes = number_ids([converted(sample, kind) for sample in samples])
    counts = [len(sample) for sample in samples]
    load = np.bincount(codes, np.repeat(np.divide(sizes, counts), counts)).cumsum()
    firsts = np.unique(np.searchsorted(load, load[-1] * np.arange(1, blocks) / blocks) + 1)
    return ids.take(as_arrow(firsts[firsts < len(ids)])).to_pylist()


def cut_points(ids: pa.Array, splitters: Sequence[Any]) -> list[int]:
    """Return the positions at which the sorted `ids` pass from block to block, and both ends."""
    inner = (bisect_left(ids, first, key=lambda each: each.as_py()) for first in splitters)
    return [0, *inner, len(ids)]


def cut_ids(ends: Ends, splitters: Sequence[Any], kind: pa.DataType) -> list[Ends]:
    """Return a chunk's sorted ids, cut for each block."""
    ids, roles = converted(ends[0], kind), ends[1]
    # Concatenating copies the slice; a plain slice would be sent with all of its buffer.
    return [
        (pa.concat_arrays([ids[low:high]]), roles[low:high].copy())
        for low, high in pairwise(cut_points(ids, splitters))
    ]


def merge_ids(
    sent: Sequence[Ends], targets: Sequence[int] | None
) -> tuple[pa.Array, np.ndarray, list[np.ndarray]]:
    """Return a block's ids and their roles; and for each chunk, the rows of the ids that it sent.

    With two sides, `targets` says which kind of target each chunk has, counted from 1. An id then
    has a row for each kind that it is of, and that kind takes the place of its roles; a source's is
    0. A chunk learns where an id's rows would be, as a source and as its target.
    """
    slices, sent_roles = zip(*sent, strict=True)
    ids, codes = number_ids(slices)
    by_chunk = np.split(codes, np.cumsum([len(each) for each in slices])[:-1])
    if not targets:
        roles = np.zeros(len(ids), np.uint8)
        for own, own_roles in zip(by_chunk, sent_roles, strict=True):
            roles[own] |= own_roles
        return ids, roles, [rows.copy() for rows in by_chunk]
    present = np.zeros((len(ids), max(targets) + 1), bool)
    for own, own_roles, target in zip(by_chunk, sent_roles, targets, strict=True):
        present[own[own_roles & SOURCE > 0], 0] = True
        present[own[own_roles & TARGET > 0], target] = True
    rows = (present.cumsum(dtype=np.uint32) - present.ravel()).reshape(present.shape)
    positions, kinds = np.nonzero(present)
    ids = ids.take(as_arrow(np.ascontiguousarray(positions)))
    pairs = zip(by_chunk, targets, strict=True)
    return ids, kinds.astype(np.uint8), [rows[:, : at + 1 : at][own].ravel() for own, at in pairs]


def converted(ids: Any, kind: pa.DataType) -> Any:
    """Return the ids cast to `kind`, which the caller knows to hold their values."""
    if ids.type == kind:
        return ids
    if pa.types.is_decimal(kind):
        ids = ids.cast(pa.decimal128(38, 0))
    return ids.cast(kind, safe=not pa.types.is_floating(kind))
