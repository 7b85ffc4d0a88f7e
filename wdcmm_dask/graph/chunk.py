"""One task's share of the input, with its ids numbered locally."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.arrow import as_arrow, as_numpy
from wdcmm_dask.edges.clean import Edges, Fault, read_edges
from wdcmm_dask.edges.ids import IdColumn, Spelling, working_type
from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.numbering import SOURCE, TARGET, Ends, converted, number_ids
from wdcmm_dask.kernels.factorize import mark
from wdcmm_dask.spec.options import MAX_LAYERS, ReadOptions, as_layer_name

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
    #: The chunk's distinct ids, and their bytes.
    ids: int = 0
    id_bytes: int = 0
    #: The narrowest type that holds the weights exactly.
    weight_type: type = np.int8
    id_columns: list[IdColumn] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    #: Which of a row's targets the chunk holds, counted from 1; and the rows where it is empty.
    kind: int = 1
    empty_targets: int = 0
    #: The largest weight in each layer. A graph without layers has one, called "".
    layers: dict[str, float] = field(default_factory=dict)


def read_chunk(
    pieces: Sequence[Any],
    kind_of_target: int,
    options: ReadOptions,
    spelling: Spelling,
    variants: pa.Table | None,
    text_ids: bool,
) -> tuple[ChunkSummary, pa.Array | None, Ends | None, dict[str, LocalEdges] | None]:
    """Return the summary, a sample of edge ends, the sorted ids and each layer's edges.

    All but the summary are None where there is no valid row.
    """
    spelling, target = replace(spelling, variants=variants).of_target(kind_of_target), ""
    if len(options.targets) > 1:
        pieces = [replace(each, columns=each.columns.of_target(kind_of_target)) for each in pieces]
        target = options.targets[kind_of_target - 1]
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
        kind=kind_of_target,
        empty_targets=sum(edges.empty_targets for edges in found),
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
    names, layers = _layers_in(rows)
    del found, rows, lists, ends

    pairs = codes[: 2 * len(weight)].reshape(2, -1)
    if options.self_loops == "drop" and not options.bipartite:
        summary.dropped_loops = int(np.count_nonzero(pairs[0] == pairs[1]))
    listed = codes[2 * len(weight) : first_target], codes[first_target:]
    if summary.dropped_loops:
        kept = pairs[0] != pairs[1]
        pairs, weight = _only(kept, pairs, weight)
        layers = None if layers is None else layers[kept]
    summary.edges, summary.ascending = len(weight), int(np.count_nonzero(pairs[0] < pairs[1]))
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
    by_layer = {
        layer_name(name, target): (pairs, weight)
        if layers is None
        else _only(layers == at, pairs, weight)
        for at, name in enumerate(names)
    }
    for name, (_, own) in by_layer.items():
        summary.layers[name] = max(float(own.max(initial=0)), -float(own.min(initial=0)))
    return summary, sample, (ids, roles), by_layer


def layer_name(layer: str, target: str) -> str:
    """Return a layer's name. With `--layer` and several targets, each pair of them is a layer."""
    return as_layer_name(":".join(filter(None, (layer, target))))


def check_layer_count(names: Sequence[str]) -> None:
    if len(names) > MAX_LAYERS:
        raise InputError(
            f"There are at least {len(names):,} layers, such as {names[0]!r:.60}, and the limit is "
            f"{MAX_LAYERS}. Give --layer a column with a few kinds of edge, or choose some with "
            "--filter."
        )


def _layers_in(found: Sequence[Edges]) -> tuple[list[str], np.ndarray | None]:
    """Return the layers' names, and if there are several, each edge's place among them."""
    if all(isinstance(edges.layer, str) for edges in found):
        names = sorted({edges.layer for edges in found})
        places = np.array([names.index(edges.layer) for edges in found], np.uint8)
        sizes = [len(edges.weight) for edges in found]
        return names, np.repeat(places, sizes) if len(names) > 1 else None
    texts = pa.chunked_array([chunk for edges in found for chunk in edges.layer.chunks])  # type: ignore[union-attr]
    encoded = texts.dictionary_encode().combine_chunks()
    check_layer_count(encoded.dictionary[:1000].to_pylist())
    spellings = list(map(as_layer_name, encoded.dictionary.to_pylist()))
    names = sorted(set(spellings))
    return names, np.array(list(map(names.index, spellings)), np.uint8)[as_numpy(encoded.indices)]


def _only(kept: np.ndarray, pairs: np.ndarray, weight: np.ndarray) -> LocalEdges:
    return np.stack([pairs[0][kept], pairs[1][kept]]), weight[kept]
