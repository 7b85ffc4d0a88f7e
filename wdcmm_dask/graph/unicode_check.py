"""Ids that print alike, but differ in Unicode's normal form."""

from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.edges.arrow import as_bytes
from wdcmm_dask.engine.runner import Runner
from wdcmm_dask.graph.nodes import Nodes


def unicode_warnings(nodes: Nodes, runner: Runner) -> list[str]:
    if not nodes.columns[0].is_text or not any(runner.collect(_is_beyond_ascii, nodes.ids)):
        return []
    # Each id that is not in the decomposed form goes to the block that would hold that form.
    matched = replace(nodes, sides=None).match(
        runner, runner.map(_decomposed, nodes.ids), "the ids"
    )
    counts, examples = zip(*runner.collect(_collisions, matched), strict=True)
    if not sum(counts):
        return []
    return [
        f"Ids that are spelled in two Unicode normal forms: {sum(counts):,}, such as "
        f"{next(filter(None, examples))!r:.60}. They print alike, but each form is a node of its "
        "own. To join them, normalise the ids, as unicodedata.normalize('NFC', id) does."
    ]


def _is_beyond_ascii(ids: pa.Array) -> bool:
    return bool(as_bytes(ids)[1].max(initial=0) > 127)


def _decomposed(ids: pa.Array) -> pa.Table:
    ids = pc.unique(ids)
    forms = pc.utf8_normalize(ids, "NFD")
    return pa.Table.from_arrays([forms, ids], ["node", "id"]).filter(pc.not_equal(forms, ids))


def _collisions(matched: pa.Table) -> tuple[int, str | None]:
    forms = matched.group_by("node", use_threads=False).aggregate(
        [("id", "count"), ("id", "min"), ("row", "count")]
    )
    twice = forms["id_min"].filter(pc.greater(pc.add(forms["id_count"], forms["row_count"]), 1))
    return len(twice), pc.min(twice).as_py()
