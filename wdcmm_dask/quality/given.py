"""Memberships that a user brings, matched to the graph's nodes by id."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.edges.ids import decoded
from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.graph import LoadedGraph
from wdcmm_dask.membership.fit import Cover
from wdcmm_dask.runner import Parts, Runner

_ORIGIN = "the memberships"


def membership_tables(memberships: Any, runner: Runner) -> Parts:
    """Tables or data frames with `node` and `communities` or `community`, as tasks' arguments."""
    if hasattr(memberships, "to_delayed"):
        return runner.partitions(memberships)
    if hasattr(memberships, "columns"):
        return [memberships]
    if hasattr(memberships, "to_dict"):
        memberships = memberships.dropna().to_dict()
    try:
        if isinstance(memberships, Mapping):
            return [pa.table({"node": list(memberships), "community": list(memberships.values())})]
        if isinstance(memberships, Iterable) and not isinstance(memberships, str):
            members = pa.array([list(nodes) for nodes in memberships] or [[]])
            communities = pc.list_parent_indices(members)
            return [pa.table({"node": members.flatten(), "community": communities})]
    except (TypeError, pa.ArrowException) as error:
        raise InputError(
            f"Cannot read {_ORIGIN}: {error}. Give one set of ids for each community."
        ) from error
    raise InputError(
        f"Cannot read {_ORIGIN} from this {type(memberships).__name__}. Give a Result, a table, "
        "a mapping from node to community, or a list of node sets."
    )


def given_cover(graph: LoadedGraph, tables: Parts) -> tuple[Parts, int]:
    """Parts of `Cover`, and the number of communities. A node left out belongs to none."""
    runner = graph.matrix.runner
    pairs = runner.map(_pairs, tables)
    labels = pc.unique(pa.chunked_array(runner.collect(_labels, pairs)))
    matched = graph.nodes.match(runner, pairs, _ORIGIN)
    sizes = np.diff(graph.matrix.starts).tolist()
    return runner.map(_cover, matched, sizes, labels=labels), len(labels)


def _pairs(table: Any) -> pa.Table:
    """A row for each node and community that it belongs to."""
    names = list(getattr(table, "column_names", None) or table.columns)
    column = "communities" if "communities" in names else "community"
    if "node" not in names or column not in names:
        raise InputError(
            f"The memberships have the columns {', '.join(map(repr, names))}. "
            "They need 'node', and 'communities' or 'community'."
        )
    if not isinstance(table, pa.Table):
        table = pa.Table.from_pandas(table[["node", column]], preserve_index=False)
    nodes, labels = decoded(table["node"]), decoded(table[column]).combine_chunks()
    if pa.types.is_nested(labels.type):
        nodes, labels = nodes.take(pc.list_parent_indices(labels)), labels.flatten()
    pairs = pa.table({"node": nodes, "community": labels.cast(pa.string())})
    return pairs.filter(labels.is_valid())


def _labels(pairs: pa.Table) -> pa.Array:
    return pc.unique(pairs["community"])


def _cover(pairs: pa.Table, rows: int, labels: pa.Array) -> Cover:
    if pairs["row"].null_count:
        example = pairs["node"].filter(pairs["row"].is_null())[0].as_py()
        raise InputError(
            f"The memberships name nodes that the graph does not have, such as {example!r}. "
            "Remove those, or check that both come from the same edges."
        )
    numbers = pc.index_in(pairs["community"], labels).to_numpy()
    keys = np.unique(pairs["row"].to_numpy().astype(np.int64) << 32 | numbers)
    offsets = np.searchsorted(keys >> 32, np.arange(rows + 1))
    return Cover(offsets, keys.astype(np.int32))
