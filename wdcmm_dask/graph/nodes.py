"""The table of node ids, which stays on the workers."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.edges.arrow import as_arrow
from wdcmm_dask.edges.ids import IdColumn, comparable, decoded, working_type
from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.numbering import converted, cut_points


@dataclass(frozen=True, eq=False)
class Nodes:
    #: Each block's ids in ascending order, in a working type.
    ids: Parts
    #: The first id of every block but the first.
    splitters: list[Any]
    columns: list[IdColumn]
    #: The type in which results give the ids.
    kind: pa.DataType

    def match(self, runner: Runner, tables: Parts, origin: str) -> Parts:
        """Send rows to the blocks of their `node`, adding its `row` there (null if unknown)."""
        cuts = runner.map(
            _cut, tables, splitters=self.splitters, columns=self.columns, origin=origin
        )
        return runner.map(_locate, runner.unzip(cuts, len(self.ids)), self.ids)


def _cut(
    table: pa.Table, splitters: Sequence[Any], columns: list[IdColumn], origin: str
) -> list[pa.Table]:
    nodes = decoded(table["node"])
    if nodes.null_count:
        raise InputError(f"{nodes.null_count:,} rows of {origin} have no node. Remove them.")
    if len(nodes):
        nodes, column = comparable(nodes, origin, "node")
        columns = [*columns, column]
    table = table.drop_columns("node").append_column(
        "node", converted(nodes, working_type(columns))
    )
    table = table.sort_by("node")
    points = cut_points(table["node"], splitters)
    return [table.take(as_arrow(np.arange(low, high))) for low, high in pairwise(points)]


def _locate(tables: Sequence[pa.Table], ids: pa.Array) -> pa.Table:
    located = []
    for table in tables:
        rows = pc.index_in(table["node"], converted(ids, table["node"].type))
        located.append(table.append_column("row", rows))
    return pa.concat_tables(located, promote_options="permissive")
