"""One task's share of the input, with its ids numbered locally."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from wdcmm_dask.arrow import as_arrow
from wdcmm_dask.edges.clean import Fault, read_edges
from wdcmm_dask.edges.ids import IdColumn, Spelling, working_type
from wdcmm_dask.edges.pieces import Piece
from wdcmm_dask.graph.numbering import SOURCE, TARGET, Ends, converted, number_ids
from wdcmm_dask.kernels.factorize import mark
from wdcmm_dask.spec.options import ReadOptions

#: Edge ends that each chunk samples, to balance the blocks.
_SAMPLE = 4096

#: The (2, edges) positions of the ends in the chunk's sorted ids, and the weights. With two
#: sides, an id has two positions: as a source, and then as a target.
LocalEdges = tuple[np.ndarray, np.ndarray]


@dataclass
class ChunkSummary:
    """The little that the client learns of a chunk."""

    #: The rows read from each origin.
    rows: Counter[str] = field(default_factory=Counter)
    filtered: int = 0
    skipped_lines: int = 0
    #: Whether some ids are integers only because the text spells them so.
    guessed: bool = False
    edges: int = 0
    dropped_loops: int = 0
    #: The edges whose source has the lower id.
    ascending: int = 0
    #: Its distinct ids, and their bytes.
    ids: int = 0
    id_bytes: int = 0
    largest_weight: float = 0.0
    #: The narrowest type that holds the weights exactly.
    weight_type: type = np.int8
    id_columns: list[IdColumn] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)


def read_chunk(
    pieces: Sequence[Piece],
    options: ReadOptions,
    spelling: Spelling,
    variants: pa.Table | None,
    text_ids: bool,
) -> tuple[ChunkSummary, pa.Array | None, Ends | None, LocalEdges | None]:
    """The summary, a sample of edge ends, the sorted ids and the edges; None without valid rows."""
    spelling = replace(spelling, variants=variants)
    origins, found = map(list, zip(*read_edges(pieces, spelling), strict=True))
    found = [edges.as_guessed() for edges in found] if options.sides else found
    if text_ids or any(column.is_text for edges in found for column in edges.id_columns):
        found = [edges.with_text_ids() for edges in found]
    kinds = {(c.stored, c.working): c for edges in found for c in edges.id_columns}
    summary = ChunkSummary(
        skipped_lines=sum(edges.skipped_lines for edges in found),
        guessed=any(edges.guessed for edges in found),
        filtered=sum(edges.filtered for edges in found),
        id_columns=list(kinds.values()),
        faults=[fault for edges in found for fault in edges.faults],
    )
    for origin, edges in zip(origins, found, strict=True):
        summary.rows[origin] += edges.rows_read
    if not kinds:
        return summary, None, None, None

    kind = working_type(summary.id_columns)
    found = [edges for edges in found if edges.id_columns]
    # Nodes that are only listed come last, so that the edges' codes are two equal runs.
    rows = [edges for edges in found if len(edges.weight)]
    lists = [edges for edges in found if not len(edges.weight)]
    ends = [
        getattr(edges, end)
        for own in (rows, lists)
        for end in ("source", "target")
        for edges in own
    ]
    weight = np.concatenate([edges.weight for edges in found])
    first_target = 2 * len(weight) + sum(len(edges.source) for edges in lists)
    ids, codes = number_ids([array for end in ends for array in converted(end, kind).chunks])
    del found, rows, lists, ends

    pairs = codes[: 2 * len(weight)].reshape(2, -1)
    if options.self_loops == "drop" and not options.bipartite:
        summary.dropped_loops = int(np.count_nonzero(pairs[0] == pairs[1]))
    listed = codes[2 * len(weight) : first_target], codes[first_target:]
    if summary.dropped_loops:
        pairs, weight = _without_loops(pairs, weight)
    summary.edges, summary.ascending = len(weight), int(np.count_nonzero(pairs[0] < pairs[1]))
    summary.largest_weight = max(float(weight.max(initial=0)), -float(weight.min(initial=0)))
    summary.ids, summary.id_bytes = len(ids), ids.nbytes
    summary.weight_type = weight.dtype.type

    roles = np.zeros(len(ids), np.uint8)
    for role, end, others in zip((SOURCE, TARGET), pairs, listed, strict=True):
        mark(end, role, roles)
        mark(others, role, roles)
    if options.directed and summary.dropped_loops:
        # An id that had only loops is on neither side.
        codes = pairs.ravel()
        if not len(codes):
            summary.id_columns = []
            return summary, None, None, None
    sample = ids.take(as_arrow(codes[np.linspace(0, len(codes) - 1, _SAMPLE).astype(int)]))
    if options.sides:
        pairs *= np.uint32(2)
        pairs[1] += np.uint32(1)
    return summary, sample, (ids, roles), (pairs, weight)


def _without_loops(pairs: np.ndarray, weight: np.ndarray) -> LocalEdges:
    kept = pairs[0] != pairs[1]
    return np.stack([pairs[0][kept], pairs[1][kept]]), weight[kept]
