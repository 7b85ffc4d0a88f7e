"""Describe each community by the attribute values that set its nodes apart.

Each block counts its own nodes' values, and then adds up all blocks' counts for a range of the
communities.
"""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.attributes.values import is_ordered
from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.graph.labels import even_spans
from wdcmm_dask.report.findings import name_of

#: A value is named if this part of the community has it, and that part is this many times the
#: rest's, or the part that lacks it is so much smaller.
_COMMON, _CONTRAST = 0.1, 1.5
#: A named value must also be this many standard errors from chance, since many are tested.
_LEAST_Z_SCORE = 2.5
_MOST_VALUES = 3


def describe_communities(runner: Runner, labels: Parts, values: Parts, k: int) -> pa.Array:
    """Return a text for each of the k communities; null if its nodes have no values."""
    schema, found = runner.gather(runner.call(getattr, values[0], "schema")), defaultdict(list)
    spans = even_spans(k, len(labels))
    for at, field in enumerate(schema):
        counts = runner.map(_count_values, labels, values, column=at, spans=spans)
        if is_ordered(field.type):
            parts = runner.collect(_quartile_ranges, runner.exchange(counts, len(spans)))
        else:
            common = runner.map(_common_values, runner.exchange(counts, len(spans)))
            named = runner.call(_distinct_values, common)
            counts = runner.map(_count_overall, labels, values, column=at, named=named)
            totals = runner.call(sum, counts)
            parts = runner.collect(_describe_distinctive, common, named=named, totals=totals)
        for community, text in (pair for part in parts for pair in part.items()):
            found[community].append(f"{name_of(field.name)}: {text}")
    return pa.array(["; ".join(found[c]) or None for c in range(k)], pa.string())


def _explode_values(labels: np.ndarray, table: pa.Table, column: int) -> pa.Table:
    """Return a row for each node and value. For categories, a null value counts the nodes."""
    values = table.column(column).combine_chunks()
    rows = np.flatnonzero(values.is_valid().to_numpy(zero_copy_only=False) & (labels >= 0))
    labels, values = labels[rows], values.take(rows)
    nodes = pa.table({"community": labels, "value": values})
    if is_ordered(values.type):
        return nodes
    if pa.types.is_list(values.type):
        tags = pa.table({"node": pc.list_parent_indices(values), "value": values.flatten()})
        tags = tags.drop_null().group_by(["node", "value"], use_threads=False).aggregate([])
        nodes = pa.table({"community": labels[tags["node"].to_numpy()], "value": tags["value"]})
    everyone = pa.table({"community": labels, "value": pa.nulls(len(labels), pa.string())})
    return pa.concat_tables([nodes, everyone])


def _sum_counts(tables: Sequence[pa.Table]) -> pa.Table:
    keys = ["community", "value"]
    table = pa.concat_tables(tables, promote_options="permissive")
    summed = table.group_by(keys, use_threads=False).aggregate([("nodes", "sum")])
    summed = summed.select([*keys, "nodes_sum"]).rename_columns([*keys, "nodes"])
    return summed.sort_by([(key, "ascending") for key in keys])


def _count_values(
    labels: np.ndarray, table: pa.Table, column: int, spans: list[tuple[int, int]]
) -> list[pa.Table]:
    pairs = _explode_values(labels, table, column)
    if pa.types.is_floating(pairs["value"].type):
        # With five digits, a large community has no more different values than a worker can hold.
        fractions, powers = np.frexp(values := pairs["value"].to_numpy())
        rounded = np.where(
            values % 1 == 0, values, np.ldexp(np.round(fractions * 2**17), powers - 17)
        )
        pairs = pairs.set_column(1, "value", pa.array(rounded))
    counts = _sum_counts([pairs.append_column("nodes", pa.repeat(1, len(pairs)))])
    cuts = np.searchsorted(counts["community"].to_numpy(), spans)
    return [counts.take(np.arange(low, high)) for low, high in cuts]


def _quartile_ranges(counts: Sequence[pa.Table]) -> dict[int, str]:
    table = _sum_counts(counts)
    communities, firsts = np.unique(table["community"].to_numpy(), return_index=True)
    below = np.append(0, table["nodes"].to_numpy().cumsum())
    starts, sizes = below[firsts], np.diff(below[np.append(firsts, len(table))])
    lows, highs = (
        table["value"].take(np.searchsorted(below, starts + ranks, "right") - 1).to_pylist()
        for ranks in (sizes // 4, sizes - 1 - sizes // 4)
    )
    lows, highs = map(_format_value, lows), map(_format_value, highs)
    return {
        community: low if low == high else f"{low} to {high}"
        for community, low, high in zip(communities.tolist(), lows, highs, strict=True)
    }


def _format_value(value: float | date) -> str:
    if isinstance(value, date):
        return value.isoformat()
    return f"{value:.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def _common_values(counts: Sequence[pa.Table]) -> pa.Table:
    """Return each community's common values, with its `size`, and last its null value."""
    table = _sum_counts(counts)
    communities, nodes = (table[name].to_numpy() for name in ("community", "nodes"))
    sizes = nodes[np.searchsorted(communities, communities, "right") - 1]
    return table.append_column("size", pa.array(sizes)).filter(nodes >= _COMMON * sizes)


def _distinct_values(parts: Sequence[pa.Table]) -> pa.Array:
    return pc.unique(pa.concat_tables(parts)["value"])


def _count_overall(labels: np.ndarray, table: pa.Table, column: int, named: pa.Array) -> np.ndarray:
    places = pc.index_in(_explode_values(labels, table, column)["value"], named).drop_null()
    return np.bincount(places.to_numpy(), minlength=len(named))


def _describe_distinctive(common: pa.Table, named: pa.Array, totals: np.ndarray) -> dict[int, str]:
    if not len(common):
        return {}
    nodes, sizes = (common[name].to_numpy() for name in ("nodes", "size"))
    anywhere, everyone = totals[pc.index_in(common["value"], named).to_numpy()], totals.max()
    here, rest = nodes / sizes, (anywhere - nodes) / np.maximum(everyone - sizes, 1)
    usual = anywhere / everyone
    error = np.sqrt(usual * (1 - usual) * (1 / sizes + 1 / np.maximum(everyone - sizes, 1)))
    stands_out = (here > _CONTRAST * rest) | (1 - rest > _CONTRAST * (1 - here))
    stands_out &= (here - rest > _LEAST_Z_SCORE * error) | (here == 1) & (2 * rest < 1)
    stands_out &= (nodes >= np.minimum(2, sizes)) & common["value"].is_valid().to_numpy()
    rows = np.flatnonzero(stands_out)
    rows = rows[np.argsort((rest - here)[rows], kind="stable")]
    found: dict[int, list[str]] = {c: [] for c in pc.unique(common["community"]).to_pylist()}
    picked: list[dict[str, Any]] = common.take(rows).to_pylist()
    for row, inside, outside in zip(picked, here[rows], rest[rows], strict=True):
        found[row["community"]].append(f"{name_of(row['value'])} {inside:.0%} (rest {outside:.0%})")
    return {c: ", ".join(own[:_MOST_VALUES]) or "like the rest" for c, own in found.items()}
