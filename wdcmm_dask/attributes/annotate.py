"""Add the nodes' labels and the communities' descriptions to a result."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.arrow import as_numpy
from wdcmm_dask.attributes.describe import describe_communities
from wdcmm_dask.attributes.table import Attributes, read_attributes
from wdcmm_dask.engine.runner import Parts, Runner, identity
from wdcmm_dask.results.folder import Contents
from wdcmm_dask.results.join import result_nodes
from wdcmm_dask.results.parts import PartitionedTable, read_labels, read_part, with_columns
from wdcmm_dask.results.tree import ancestors_in
from wdcmm_dask.spec.options import AttributeOptions, ReadOptions
from wdcmm_dask.spec.results import SIDES, TYPICAL_LABELS


def attach_attributes(
    result: Contents, asked: AttributeOptions | None, reading: ReadOptions, runner: Runner
) -> tuple[Contents, Parts, Attributes | None]:
    """Return the result with any attributes, its memberships on `runner`, and the attributes."""
    parts = result.memberships.map_on(runner, read_part)
    if asked is None:
        return result, parts, None
    found = read_attributes(asked, reading, result_nodes(result, runner, parts)[0], runner)
    result = annotate(result, parts, found, runner)
    return result, result.memberships.parts if found.labels else parts, found


def annotate(result: Contents, parts: Parts, found: Attributes, runner: Runner) -> Contents:
    """Return the annotated result. `parts` are its memberships, in the blocks of `found`."""
    run = result.run | {"attributes": found.report}
    result = replace(result, run=run | {"warnings": [*run["warnings"], *found.warnings]})
    if found.labels:
        result = _add_labels(result, runner.map(_with_labels, parts, found.labels), runner)
    if not found.values:
        return result
    labels, texts = runner.map(read_labels, parts), []
    for above in ancestors_in(result):
        own = runner.map(_to_ancestors, labels, ancestors=above)
        k = max(len(above), above.max() + 1)
        texts.append(describe_communities(runner, own, found.values, k))
    communities = with_columns(result.communities, description=texts[-1][: run["k"]])
    if (tree := result.tree) is not None:
        firsts = np.cumsum([0, *map(len, texts)])[as_numpy(tree["level"])]
        rows = firsts + as_numpy(tree["community"])
        tree = with_columns(tree, description=pa.concat_arrays(texts).take(rows))
    return replace(result, communities=communities, tree=tree)


def _add_labels(result: Contents, parts: Parts, runner: Runner) -> Contents:
    """Return the result with these `parts`, and with labels for the nodes in its small tables."""
    tables = [each for each in (result.communities, result.tree) if each is not None]
    lists = [name for name in TYPICAL_LABELS if name in result.communities.column_names]
    named = [pc.list_flatten(table[name]) for table in tables for name in lists]
    named += [] if result.sample is None else [result.sample["node"]]
    chunks = [chunk for each in named for chunk in each.chunks]
    ids = pc.unique(pa.chunked_array(chunks, named[0].type))
    known = pa.concat_tables(runner.collect(_select_labels, parts, ids=runner.call(identity, ids)))

    def look_up(ids: Any, side: str | None = None) -> pa.Array:
        own = known.filter(pc.equal(known["side"], side)) if side else known
        return own["label"].take(pc.index_in(ids, own["node"])).combine_chunks()

    def with_lists(table: pa.Table) -> pa.Table:
        for name, side in zip(lists, (None, *SIDES), strict=False):
            ids = table[name].combine_chunks()
            offsets = pc.subtract(ids.offsets, ids.offsets[0])
            labels = pa.ListArray.from_arrays(offsets, look_up(ids.flatten(), side))
            table = with_columns(table, **{TYPICAL_LABELS[name]: labels})
        return table

    if (sample := result.sample) is not None:
        labels = look_up(sample["node"], SIDES[0] if result.sides else None)
        if result.sides:
            is_source = pc.equal(sample["side"], SIDES[0])
            labels = pc.if_else(is_source, labels, look_up(sample["node"], SIDES[1]))
        sample = with_columns(sample, label=labels)
    return replace(
        result,
        memberships=PartitionedTable(runner, parts),
        communities=with_lists(result.communities),
        tree=None if result.tree is None else with_lists(result.tree),
        sample=sample,
    )


def _with_labels(part: Any, labels: pa.ChunkedArray) -> pa.Table:
    return with_columns(part, label=labels)


def _select_labels(table: pa.Table, ids: pa.Array) -> pa.Table:
    names = [name for name in ("node", "side", "label") if name in table.column_names]
    return table.select(names).filter(pc.is_in(table["node"], ids))


def _to_ancestors(labels: np.ndarray, ancestors: np.ndarray) -> np.ndarray:
    return np.append(ancestors, np.int32(-1))[labels]
