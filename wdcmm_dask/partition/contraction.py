"""The graph whose nodes are another's communities."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from wdcmm_dask.engine.runner import Ref
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.labels import add_by_label, sum_rows
from wdcmm_dask.kernels.weights import NO_CODES

_UNCHANGED = np.empty(0, np.int32)


@dataclass(frozen=True, eq=False)
class _Partial:
    """What one block adds to some rows of the next level, as CSR in float64."""

    rows: np.ndarray
    lengths: np.ndarray
    columns: np.ndarray
    sums: np.ndarray

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in vars(self).values())


def contract(level: Matrix, labels: Ref, k: int = 0) -> Matrix:
    """The `labels`, up to the highest or to k, become nodes. A loop holds the weight inside.

    A positive and a negative edge between the same two cancel, but both stay in the degrees.
    Within a row, the columns have no order.
    """
    runner = level.runner
    degrees = runner.call(sums_by_label, labels, level.degrees, k)
    starts = runner.gather(runner.call(_starts, degrees, len(level.blocks)))
    spans = list(pairwise(starts.tolist()))
    runner.announce(
        f"joining {level.nodes:,} nodes into {starts[-1]:,}", len(level.blocks) + len(spans)
    )
    partials = runner.map(_partials, level.blocks, level.neighbour_values(labels), starts=starts)
    blocks = runner.exchange(_merged, partials, len(spans), spans, k=int(starts[-1]))
    del partials
    return replace(
        level,
        blocks=blocks,
        degrees=runner.map(_columns, spans, whole=degrees),
        starts=starts,
        nonzeros=runner.sum(_nonzeros, blocks),
        linked_nodes=int(starts[-1]),
        linked_sources=0,
    )


def sums_by_label(labels: np.ndarray, parts: Sequence[np.ndarray], k: int = 0) -> np.ndarray:
    """From parts of shape (values, rows) to one of (values, labels), in the nodes' order."""
    sums, start = np.zeros((max(int(labels.max()) + 1, k), len(parts[0]))), 0
    for part in parts:
        add_by_label(labels[start : (start := start + part.shape[1])], part, sums, 0)
    return np.ascontiguousarray(sums.T)


def _starts(degrees: np.ndarray, blocks: int) -> np.ndarray:
    load = degrees.sum(axis=0).cumsum()
    inner = np.searchsorted(load, load[-1] * np.arange(1, blocks) / blocks)
    return np.unique([0, *inner, len(load)])


def _columns(span: tuple[int, int], whole: np.ndarray) -> np.ndarray:
    return whole[:, span[0] : span[1]].copy()


def _nonzeros(block: Block) -> int:
    return len(block.indices)


def _partials(block: Block, labels: np.ndarray, starts: np.ndarray) -> list[_Partial]:
    own = block.of_rows(labels)
    rows, offsets, columns, sums = sum_rows(*block.arrays, own, labels, int(starts[-1]))
    lengths = np.diff(offsets).astype(np.uint32)
    return [
        _Partial(rows[low:high], lengths[low:high], columns[entries], sums[entries])
        for low, high in pairwise(np.searchsorted(rows, starts))
        for entries in [slice(offsets[low], offsets[high])]
    ]


def _merged(partials: Sequence[_Partial], span: tuple[int, int], k: int) -> Block:
    if len(partials) == 1:
        rows, lengths, columns, sums = vars(partials[0]).values()
    else:
        fields = zip(*(vars(each).values() for each in partials), strict=True)
        rows, lengths, columns, sums = map(np.concatenate, fields)
    offsets = np.zeros(len(rows) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    if len(partials) > 1:
        rows, offsets, columns, sums = sum_rows(
            offsets, columns, (NO_CODES, sums), rows, _UNCHANGED, k
        )
    if len(rows) < span[1] - span[0]:
        offsets = offsets[np.searchsorted(rows, np.arange(span[0], span[1] + 1))]
    return Block(span[0], offsets, columns.copy(), sums.astype(np.float32))
