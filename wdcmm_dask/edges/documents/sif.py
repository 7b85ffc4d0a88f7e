"""Cytoscape's simple interaction format: a node, a kind of interaction, and its partners."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.edges.columns import names_ids
from wdcmm_dask.edges.documents.lines import Graph, fields_of, lines_of
from wdcmm_dask.edges.text.fields import is_numeral
from wdcmm_dask.errors import InputError
from wdcmm_dask.spec.options import ReadOptions

#: Those that Cytoscape's manual lists.
_USUAL_KINDS = {"pp", "pd", "pr", "rc", "cr", "gl", "pm", "mp"}
_COMMENT = r"#(\s|#|$)"


def is_sif(lines: Sequence[str], name: str, options: ReadOptions) -> bool:
    """By its name; or else the second fields are a few words that name no node."""
    if re.search(r"\.sif(\.\w+)?$", name, re.I):
        return True
    separator = "\t" if any("\t" in line for line in lines) else None
    rows = [line.strip().split(separator) for line in lines if not re.match(_COMMENT, line)]
    if options.weight or options.header or options.separator not in (None, "\t", " "):
        return False
    rows = [row for row in rows if len(row) > 1]
    if not rows or min(map(len, rows)) < 3 or names_ids(rows[0]):
        return False
    if not separator and any(re.search("[,;|]", row[0] + row[1]) for row in rows):
        return False
    kinds, partners = {row[1] for row in rows}, {field for row in rows for field in row[2:]}
    later = {field for row in rows[1:] for field in row}
    has_header = len(rows) > 5 and later.isdisjoint(rows[0])
    if has_header or not kinds.isdisjoint(partners | {row[0] for row in rows}):
        return False
    if kinds <= _USUAL_KINDS:
        return True
    # Numbers there may be weights.
    are_words = not any(map(is_numeral, kinds)) and 2 * sum(map(is_numeral, partners)) < len(
        partners
    )
    return are_words and 2 * len(kinds) <= len(partners)


def read(content: bytes, options: ReadOptions, origin: str) -> Graph:
    lines = lines_of(content.decode("utf-8-sig"), _COMMENT)
    # With any tab in the file, names may hold spaces.
    rows = pc.split_pattern_regex(lines, r" *\t[\t ]*" if b"\t" in content else " +")
    lengths = pc.list_value_length(rows).to_numpy()
    if (lengths == 2).any():
        raise InputError(
            f"In {origin}, the line {lines[int(np.argmax(lengths == 2))].as_py()!r:.100} has an "
            "interaction but no partner. Complete it, or remove it."
        )
    fields, firsts, places = fields_of(rows)
    partners = np.flatnonzero(places > 1)
    columns = {"source": firsts[partners], "target": partners, "interaction": firsts[partners] + 1}
    edges = pa.table({name: fields.take(at) for name, at in columns.items()})
    alone = rows.filter(lengths == 1).flatten().cast(pa.string())
    return Graph(edges, [] if options.directed else [alone])
