"""The graph whose nodes are another's communities."""

import operator
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.labels import NO_LABELS, count_labels, sums_by_label
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.labels import sum_rows
from wdcmm_dask.kernels.weights import NO_CODES

#: A level that cannot have more entries than this is one block.
_ONE_BLOCK_ENTRIES = 1_000_000


class _Partial(NamedTuple):
    """What one block adds to some rows of the next level, as CSR in float64."""

    rows: np.ndarray
    lengths: np.ndarray
    columns: np.ndarray
    sums: np.ndarray
    degrees: np.ndarray


def contract(level: Matrix, labels: Parts, k: int = 0) -> Matrix:
    """Return the graph whose nodes are the `labels`, up to k or else to the highest. A loop holds
    the weight inside a community.

    A positive and a negative edge between the same two cancel, but both stay in the degrees.
    Nodes with the label −1 are left out. Within a row, the columns have no order. The new level is
    not yet placed.
    """
    runner = level.runner
    k = k or count_labels(runner, labels)
    starts = _starts(level, labels, k)
    spans = list(pairwise(starts.tolist()))
    runner.meter.announce(f"joining {level.nodes:,} nodes into {k:,}")
    parts = level.blocks, level.degrees, level.neighbour_values(labels)
    partials = runner.map(_partials, *parts, starts=starts)
    blocks, degrees = runner.unzip(
        runner.map(_merged, runner.exchange(partials, len(spans)), spans, k=k), 2
    )
    del parts, partials
    return replace(
        level,
        blocks=blocks,
        degrees=degrees,
        starts=starts,
        nonzeros=runner.sum(_nonzeros, blocks),
        linked_nodes=k,
        linked_sources=0,
        halos=None,
        wanted=None,
        groups=(),
    )


def _starts(level: Matrix, labels: Parts, k: int) -> np.ndarray:
    """Return the first rows of blocks of about equal volume, from some 64 bins for each."""
    runner, blocks = level.runner, len(level.blocks)
    if blocks == 1 or k * k <= _ONE_BLOCK_ENTRIES:
        return np.array([0, k])
    shift = (k // (64 * blocks)).bit_length()
    loads = runner.map(_load, labels, level.degrees, shift=shift, k=k)
    load = runner.gather(runner.reduce(operator.add, loads)).cumsum()
    return np.unique(
        [0, *np.searchsorted(load, load[-1] * np.arange(1, blocks) / blocks) << shift, k]
    )


def _load(labels: np.ndarray, degrees: np.ndarray, shift: int, k: int) -> np.ndarray:
    bins = np.maximum(labels, 0) >> shift
    return np.bincount(bins, degrees[0] + degrees[1], (k - 1 >> shift) + 1)


def _nonzeros(block: Block) -> int:
    return len(block.indices)


def _partials(
    block: Block, degrees: np.ndarray, labels: np.ndarray, starts: np.ndarray
) -> list[_Partial]:
    k, is_partial = int(starts[-1]), labels.min() < 0
    labels = labels % np.int32(k + 1) if is_partial else labels
    own = block.of_rows(labels)
    rows, offsets, columns, sums = sum_rows(block.csr, own, labels, k + 1)
    if is_partial:
        kept = columns < k
        offsets, columns, sums = np.append(0, kept.cumsum())[offsets], columns[kept], sums[kept]
    lengths, degrees = np.diff(offsets).astype(np.uint32), sums_by_label(own, degrees, k + 1)[1]
    return [
        _Partial(rows[low:high], lengths[low:high], columns[at], sums[at], degrees[low:high])
        for low, high in pairwise(np.searchsorted(rows, starts))
        for at in [slice(offsets[low], offsets[high])]
    ]


def _merged(
    partials: Sequence[_Partial], span: tuple[int, int], k: int
) -> tuple[Block, np.ndarray]:
    joined = partials[0] if len(partials) == 1 else map(np.concatenate, zip(*partials, strict=True))
    (rows, lengths, columns, sums, degrees), (low, high) = joined, span
    # Single precision hides the last bits of the sums, which depend on the layout.
    degrees = np.array([np.bincount(rows - low, own, high - low) for own in degrees.T], np.float32)
    offsets = np.zeros(len(rows) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    if len(partials) > 1:
        stacked = offsets, columns, (NO_CODES, sums), 0
        rows, offsets, columns, sums = sum_rows(stacked, rows, NO_LABELS, k)
    if len(rows) < high - low:
        offsets = offsets[np.searchsorted(rows, np.arange(low, high + 1))]
    return Block(low, offsets, columns.copy(), sums.astype(np.float32)), degrees.astype(np.float64)
