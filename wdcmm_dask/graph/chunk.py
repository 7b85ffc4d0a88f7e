"""One task's share of the input, with its ids numbered locally."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pyarrow as pa

from wdcmm_dask.edges.arrow import as_arrow
from wdcmm_dask.edges.clean import Fault, read_edges
from wdcmm_dask.edges.ids import IdColumn, working_type
from wdcmm_dask.edges.pieces import Piece
from wdcmm_dask.graph.numbering import converted, number_ids
from wdcmm_dask.kernels.csr import count_by_block, deal_to_blocks

#: Edge ends that each chunk samples, to balance the blocks.
_SAMPLE = 4096

#: (source, target, weight), where the ends are positions in the chunk's sorted ids.
LocalEdges = tuple[np.ndarray, np.ndarray, np.ndarray]
#: (entries, weights): the (row, column) pairs that one chunk sends to one block.
Parcel = tuple[np.ndarray, np.ndarray]


@dataclass
class ChunkSummary:
    """The little that the client learns of a chunk."""

    rows: int = 0
    edges: int = 0
    dropped_loops: int = 0
    largest_weight: float = 0.0
    fits_float32: bool = True
    id_columns: list[IdColumn] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)


def read_chunk(
    pieces: Sequence[Piece], keep_loops: bool
) -> tuple[ChunkSummary, pa.Array | None, pa.Array | None, LocalEdges | None]:
    """The summary, a sample of edge ends, the sorted ids and the edges; None without valid rows."""
    found = [read_edges(piece) for piece in pieces]
    kinds = {(c.stored, c.working): c for edges in found for c in edges.id_columns}
    summary = ChunkSummary(
        rows=sum(edges.rows_read for edges in found),
        id_columns=list(kinds.values()),
        faults=[fault for edges in found for fault in edges.faults],
    )
    if not kinds:
        return summary, None, None, None

    kind = working_type(summary.id_columns)
    found = [edges for edges in found if edges.id_columns]
    ends = [edges.source for edges in found] + [edges.target for edges in found]
    weight = np.concatenate([edges.weight for edges in found])
    ids, codes = number_ids([array for end in ends for array in converted(end, kind).chunks])
    del found, ends
    sample = ids.take(as_arrow(codes[np.linspace(0, len(codes) - 1, _SAMPLE).astype(int)]))

    source, target = np.split(codes, 2)
    if not keep_loops and (loops := source == target).any():
        summary.dropped_loops = int(loops.sum())
        source, target, weight = source[~loops], target[~loops], weight[~loops]
    with np.errstate(over="ignore", under="ignore"):
        single = weight.astype(np.float32)
    summary.edges = len(weight)
    summary.largest_weight = float(max(weight.max(initial=0), -weight.min(initial=0)))
    summary.fits_float32 = bool((single == weight).all())
    return summary, sample, ids, (source, target, single if summary.fits_float32 else weight)


def route_edges(
    edges: LocalEdges, rows_by_block: Sequence[np.ndarray], starts: np.ndarray, dtype: type
) -> list[Parcel]:
    """Give the edges their global numbers, and make one parcel for each block."""
    source, target, weight = edges
    blocks = len(rows_by_block)
    number_of = np.concatenate(
        [rows + np.uint32(start) for rows, start in zip(rows_by_block, starts[:-1], strict=True)]
    )
    block_of = np.repeat(np.arange(blocks, dtype=np.uint16), [len(rows) for rows in rows_by_block])
    counts = np.zeros(blocks, np.int64)
    count_by_block(source, target, block_of, counts)
    bounds = np.concatenate([[0], counts.cumsum()])
    entries = np.empty((bounds[-1], 2), np.uint32)
    weights = np.empty(bounds[-1], dtype)
    weight = weight.astype(dtype, copy=False)
    deal_to_blocks(
        source, target, weight, number_of, block_of, bounds[:-1].copy(), entries, weights
    )
    # Copies, so that each parcel is freed or spilled by itself.
    return [(entries[low:high].copy(), weights[low:high].copy()) for low, high in pairwise(bounds)]
