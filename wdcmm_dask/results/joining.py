"""A previous result's memberships, joined to the graph's nodes on the workers."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.edges.ids import IdColumn, respelled
from wdcmm_dask.engine.runner import Parts, Ref, Runner
from wdcmm_dask.graph.graph import LoadedGraph
from wdcmm_dask.graph.nodes import side_numbers
from wdcmm_dask.methods.method import WarmStart
from wdcmm_dask.results.folder import Contents
from wdcmm_dask.results.parts import read_part

#: A result is no start if it gives a community to less than this part of the nodes.
_LEAST_SHARED = 0.2


@dataclass(frozen=True, eq=False)
class Joined:
    previous: Contents
    #: For each block, the previous `community` of each `row`; a node that is gone has no row.
    tables: Parts
    #: With `--warm-start`, what the method begins from; or else why it cannot.
    warm_start: WarmStart | None = None
    warnings: Sequence[str] = ()


def join(graph: LoadedGraph, previous: Contents, warm_start: bool) -> Joined:
    matrix, runner = graph.matrix, graph.matrix.runner
    old_labels = _old_labels(runner, previous, graph.nodes.columns[0])
    tables = graph.nodes.match(runner, old_labels, "the --previous result")
    if not warm_start:
        return Joined(previous, tables)
    labels: Ref = runner.call(
        np.concatenate, runner.map(_by_row, tables, np.diff(matrix.starts).tolist())
    )
    known, digest = runner.gather(runner.call(_summary, labels))
    if known >= _LEAST_SHARED * matrix.linked_nodes:
        return Joined(previous, tables, WarmStart(labels, previous.run, digest))
    warning = (
        f"The --previous result gives a community to only {known:,} of this graph's "
        f"{matrix.nodes:,} nodes, and a warm start needs {_LEAST_SHARED:.0%}, so this run began "
        "from nothing. Check that it is of this graph, and that the ids have not changed."
    )
    return Joined(previous, tables, None, [warning])


def _old_labels(runner: Runner, previous: Contents, like: IdColumn) -> Parts:
    (holder, parts), is_sided = previous.memberships.open(), bool(previous.sides)
    if runner.can_use(holder, parts[0]):
        return runner.map(_labels_in, parts, is_sided=is_sided, like=like)
    return holder.collect(_labels_in, parts, is_sided=is_sided, like=like)


def _labels_in(part: Any, is_sided: bool, like: IdColumn) -> pa.Table:
    table = read_part(part, ["node", "community", *["side"] * is_sided])
    # Ids in a text file are integers only while all of them are, which can change overnight.
    table = table.set_column(0, "node", respelled(table["node"], like))
    table = table.filter(table["node"].is_valid())
    if not is_sided:
        return table
    return table.drop_columns("side").append_column("side", side_numbers(table["side"], "it"))


def _by_row(table: pa.Table, rows: int) -> np.ndarray:
    table, labels = table.select(["row", "community"]).drop_null(), np.full(rows, -1, np.int32)
    labels[table["row"].to_numpy()] = table["community"].to_numpy()
    return labels


def _summary(labels: np.ndarray) -> tuple[int, str]:
    return int(np.count_nonzero(labels >= 0)), hashlib.sha256(labels.data).hexdigest()
