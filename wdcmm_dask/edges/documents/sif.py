"""Read Cytoscape's SIF, whose lines have a node, a kind of interaction, and the node's partners."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.edges.documents.lines import flatten_fields, split_lines
from wdcmm_dask.edges.graphs import Graph
from wdcmm_dask.edges.names import has_id_names
from wdcmm_dask.errors import InputError
from wdcmm_dask.spec.options import ReadOptions

#: With at least this many lines, a first line that shares no field with the rest is a title.
_MIN_LINES = 4


def read(text: str, options: ReadOptions, origin: str) -> Graph:
    lines = split_lines(text, r"#(\s|#|$)")
    # With any tab in the file, names may hold spaces.
    rows = pc.split_pattern_regex(lines, r" *\t[\t ]*" if "\t" in text else " +")
    if len(rows) and has_id_names(rows[0].as_py()):
        lines, rows = lines[1:], rows[1:]
    lengths = pc.list_value_length(rows).to_numpy()
    fields, firsts, places = flatten_fields(rows)
    fields = pc.replace_substring_regex(fields, '^"(.+)"$', r"\1")
    partners = np.flatnonzero(places > 1)
    columns = {"source": firsts[partners], "target": partners, "interaction": firsts[partners] + 1}
    edges = pa.table({name: fields.take(at) for name, at in columns.items()})

    # A line with another separator than the rest would pass for a node without partners.
    words = pc.extract_regex(lines, r"^[^,;|]+?[ ,;|](?P<second>[^ ,;|]+)[ ,;|]").flatten()[0]
    is_edge = (
        pc.is_in(words.cast(pa.string()), edges["interaction"]) if len(edges) else words.is_valid()
    )
    is_odd = (lengths == 2) | ((lengths == 1) & np.asarray(is_edge))
    is_odd |= "\t" not in text and bool(
        pc.all(pc.match_substring_regex(lines, "[,;|].+[,;|]")).as_py()
    )
    if len(rows) >= _MIN_LINES and lengths[0] > 2:
        shared = np.asarray(pc.is_in(fields[: lengths[0]], fields[lengths[0] :]))
        is_odd[0] |= not shared.any()
    if is_odd.any():
        raise InputError(
            f"In {origin}, the line {lines[int(is_odd.argmax())].as_py()!r:.100} does not look "
            "like a node, an interaction and its partners, with tabs or spaces between them. "
            "Correct it; or if it is a title, remove it."
        )
    alone = fields.take(np.flatnonzero(np.repeat(lengths == 1, lengths)))
    return Graph(edges, [alone])
