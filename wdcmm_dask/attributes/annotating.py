"""A result with the attributes of its nodes."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.arrow import as_numpy
from wdcmm_dask.attributes.describing import descriptions
from wdcmm_dask.attributes.table import Attributes
from wdcmm_dask.engine.runner import Parts, Runner, identity
from wdcmm_dask.results.folder import Contents
from wdcmm_dask.results.parts import PartitionedTable, read_part
from wdcmm_dask.results.tree import ancestors_in
from wdcmm_dask.spec.results import SIDES, TYPICAL_LABELS


def annotated(result: Contents, parts: Parts, found: Attributes, runner: Runner) -> Contents:
    """`parts` are its memberships, on the same workers as the attributes and in line with them."""
    run = result.run | {"attributes": found.report}
    result = replace(result, run=run | {"warnings": [*run["warnings"], *found.warnings]})
    if found.labels:
        result = _labelled(result, runner.map(_with_labels, parts, found.labels), runner)
    if not found.values:
        return result
    labels, texts = runner.map(_communities, parts), []
    for above in ancestors_in(result):
        own = runner.map(_above, labels, ancestors=above)
        texts.append(descriptions(runner, own, found.values, max(len(above), above.max() + 1)))
    communities, tree = _with(result.communities, "description", texts[-1][: run["k"]]), result.tree
    if tree is not None:
        firsts = np.cumsum([0, *map(len, texts)])[as_numpy(tree["level"])]
        rows = firsts + as_numpy(tree["community"])
        tree = _with(tree, "description", pa.concat_arrays(texts).take(rows))
    return replace(result, communities=communities, tree=tree)


def _labelled(result: Contents, parts: Parts, runner: Runner) -> Contents:
    """The few nodes that the small tables name get their labels there too."""
    tables = [each for each in (result.communities, result.tree) if each is not None]
    lists = [name for name in TYPICAL_LABELS if name in result.communities.column_names]
    named = [pc.list_flatten(table[name]) for table in tables for name in lists]
    named += [] if result.sample is None else [result.sample["node"]]
    chunks = [chunk for each in named for chunk in each.chunks]
    ids = pc.unique(pa.chunked_array(chunks, named[0].type))
    known = pa.concat_tables(runner.collect(_labels_of, parts, ids=runner.call(identity, ids)))

    def looked_up(ids: Any, side: str | None = None) -> pa.Array:
        own = known.filter(pc.equal(known["side"], side)) if side else known
        return own["label"].take(pc.index_in(ids, own["node"])).combine_chunks()

    def with_lists(table: pa.Table) -> pa.Table:
        for name, side in zip(lists, (None, *SIDES), strict=False):
            ids = table[name].combine_chunks()
            offsets = pc.subtract(ids.offsets, ids.offsets[0])
            labels = pa.ListArray.from_arrays(offsets, looked_up(ids.flatten(), side))
            table = _with(table, TYPICAL_LABELS[name], labels)
        return table

    if (sample := result.sample) is not None:
        labels = looked_up(sample["node"], SIDES[0] if result.sides else None)
        if result.sides:
            is_source = pc.equal(sample["side"], SIDES[0])
            labels = pc.if_else(is_source, labels, looked_up(sample["node"], SIDES[1]))
        sample = _with(sample, "label", labels)
    return replace(
        result,
        memberships=PartitionedTable(runner, parts),
        communities=with_lists(result.communities),
        tree=None if result.tree is None else with_lists(result.tree),
        sample=sample,
    )


def _with(table: pa.Table, name: str, column: Any) -> pa.Table:
    others = [each for each in table.column_names if each != name]
    return table.select(others).append_column(name, column)


def _with_labels(part: Any, labels: pa.ChunkedArray) -> pa.Table:
    return _with(read_part(part), "label", labels)


def _labels_of(table: pa.Table, ids: pa.Array) -> pa.Table:
    names = [name for name in ("node", "side", "label") if name in table.column_names]
    return table.select(names).filter(pc.is_in(table["node"], ids))


def _communities(part: Any) -> np.ndarray:
    return as_numpy(read_part(part, ["community"])["community"])


def _above(labels: np.ndarray, ancestors: np.ndarray) -> np.ndarray:
    return np.append(ancestors, np.int32(-1))[labels]
