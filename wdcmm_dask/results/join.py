"""Join the memberships of a stored result to a graph's nodes, on the workers."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import methodcaller
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.arrow import as_arrow, as_numpy
from wdcmm_dask.edges.ids import IdColumn, as_printed, comparable, respelled, working_type
from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.graph import LoadedGraph
from wdcmm_dask.graph.layers import against_chance, among, community_sums
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.graph.nodes import Nodes, kind_numbers, side_numbers
from wdcmm_dask.graph.numbering import converted
from wdcmm_dask.membership.model import Model
from wdcmm_dask.membership.shares import Cover, Shares
from wdcmm_dask.methods.method import WarmStart
from wdcmm_dask.results.folder import Contents
from wdcmm_dask.results.parts import listed_shares, read_labels, read_part, with_columns
from wdcmm_dask.results.tree import ancestors_in, at_level
from wdcmm_dask.spec.options import MAX_LAYERS
from wdcmm_dask.spec.results import has_sparse_model

#: A warm start needs a previous community for at least this part of the nodes.
_LEAST_SHARED = 0.2
#: A previous result must keep this part of its modularity on the new edges.
_LEAST_KEPT = 0.1
_OTHER_GRAPH = (
    "Check that it is of this graph, and that the ids have not changed. To begin a new chain of "
    "lineages, leave --previous empty."
)


@dataclass(frozen=True, eq=False)
class Joined:
    previous: Contents
    #: The previous memberships of each block's nodes, from `locate_rows`.
    tables: Parts
    #: With `--warm-start`, what the method begins from; or else why it cannot.
    warm_start: WarmStart | None = None
    warnings: Sequence[str] = ()


def join(graph: LoadedGraph, previous: Contents, warm_start: bool) -> Joined:
    matrix, runner = graph.matrix, graph.matrix.runner
    columns = share_names(previous) if warm_start else []
    tables = locate_rows(graph, previous, columns, "the --previous result")
    if not count_located(runner, tables):
        raise InputError(
            f"The --previous result has none of this graph's {matrix.nodes:,} nodes. {_OTHER_GRAPH}"
        )
    if not warm_start:
        return Joined(previous, tables)
    labels = runner.map(read_labels, tables)
    known, digest = runner.gather(runner.call(_count_and_digest, labels))
    if known >= _LEAST_SHARED * matrix.linked_nodes:
        shares = runner.map(shares_by_row, tables, k=previous.run["k"])
        model = Model.stored(previous.run, previous.communities)
        tables = runner.map(methodcaller("select", ["row", "community"]), tables)
        is_complete = known == previous.run["nodes"] - previous.run["unassigned"]
        ancestors = ancestors_in(previous) if "levels" in previous.run else None
        start = WarmStart(labels, shares, model, previous.run, digest, is_complete, ancestors)
        return Joined(previous, tables, start)
    warning = (
        f"The --previous result gives a community to only {known:,} of this graph's "
        f"{matrix.nodes:,} nodes, and a warm start needs {_LEAST_SHARED:.0%}, so this run began "
        "from nothing."
    )
    return Joined(previous, tables, None, [warning])


def check_fits(matrix: Matrix, joined: Joined) -> None:
    """Refuse a previous result whose communities mean nothing on the edges among its nodes."""
    runner, run = matrix.runner, joined.previous.run
    labels = runner.map(read_labels, joined.tables)
    known = among(matrix, runner.map(np.minimum, labels, [np.int32(0)] * len(labels)))
    sums = runner.gather(community_sums(known, labels, run["k"]))
    # Chance explains everything where the positive edges are all of one community.
    if np.count_nonzero(sums[1, 0].sum(axis=0)) < 2:
        return
    inside, chance, total = against_chance(sums)[:, 0]
    modularity = (inside - chance) / total
    if abs(modularity) < _LEAST_KEPT * abs(run["modularity"]):
        raise InputError(
            f"The --previous result's communities do not fit these edges: their modularity is "
            f"{modularity:.3f} here, and was {run['modularity']:.3f}. It must keep "
            f"{_LEAST_KEPT:.0%} of that. {_OTHER_GRAPH}"
        )


def nearest_level(runner: Runner, joined: Joined, k: int, level: int | None = None) -> Joined:
    """Return the join at this `level`, or else at the level with nearest to k communities."""
    if not (levels := joined.previous.run.get("levels")):
        return joined
    if level is None:
        level = int(np.argmin([abs(np.log(each["k"] / k)) for each in levels]))
    ancestors = ancestors_in(joined.previous)[level]
    tables = runner.map(_to_ancestors, joined.tables, ancestors=ancestors)
    return replace(joined, previous=at_level(joined.previous, level), tables=tables)


def _to_ancestors(table: pa.Table, ancestors: np.ndarray) -> pa.Table:
    communities = pa.array(ancestors).take(table["community"])
    return pa.table({"row": table["row"], "community": communities})


def key_names(result: Contents) -> list[str]:
    """Return the columns that tell a result's nodes apart."""
    return ["node", "side", "kind"][: len(result.kinds)] if result.sides else ["node"]


def share_names(result: Contents) -> list[str]:
    """Return the columns that hold all of a node's shares."""
    return ["communities", "community_shares"] if has_sparse_model(result.run) else ["shares"]


def locate_rows(
    graph: LoadedGraph,
    result: Contents,
    more: Sequence[str] | None = (),
    origin: str = "the result",
) -> Parts:
    """Return a table for each block, with a row for each node: its `row`, its `community` in the
    result, and `more` columns or else all. All are null for a node that the result lacks."""
    runner, nodes = graph.matrix.runner, graph.nodes
    columns = None if more is None else [*key_names(result), "community", *more]
    # A search for each of a few ids takes fewer steps than a match of all rows.
    rows = result.run["nodes"]
    is_few = len(nodes.ids) == 1 and graph.matrix.nodes * rows.bit_length() < rows
    wanted = runner.gather(nodes.ids[0]) if is_few else None
    shared = {"columns": columns, "like": nodes.columns[0], "wanted": wanted}
    tables = result.memberships.map_on(runner, _read_rows, **shared)
    if result.has_kinds or len(nodes.kinds) > 2:
        tables = runner.map(_keep_known_kinds, tables, only=result.kinds[1], names=nodes.kinds)
    located = nodes.match(runner, tables, origin)
    return runner.map(_in_row_order, located, np.diff(graph.matrix.starts).tolist())


def _in_row_order(located: pa.Table, rows: int) -> pa.Table:
    places = np.full(rows + 1, -1)
    places[as_numpy(located["row"])] = np.arange(len(located))
    return located.drop_columns("node").take(as_arrow(places[:-1], places[:-1] >= 0))


def _keep_known_kinds(table: pa.Table, only: str, names: Sequence[str]) -> pa.Table:
    """Leave out the targets of other columns. Without a `kind`, all are of the `only` one."""
    is_source = pc.equal(table["side"], 0)
    kinds = pc.if_else(is_source, names[0], table["kind"] if "kind" in table.column_names else only)
    return with_columns(table, kind=kinds).filter(kind_numbers(kinds, names) >= 0)


def count_located(runner: Runner, tables: Parts) -> int:
    """Return how many nodes `locate_rows` has found in the result."""
    return runner.sum(_count_rows, tables)


def _count_rows(table: pa.Table) -> int:
    return len(table) - table["row"].null_count


def graph_difference(graph: LoadedGraph, result: Contents) -> str | None:
    """Return in words how a graph differs from that of the result; None if it is the same."""
    matrix, run = graph.matrix, result.run
    if (matrix.nodes, graph.edges) != (run["nodes"], run["edges"]):
        return (
            f"it has {matrix.nodes:,} nodes and {graph.edges:,} edges, and the run had "
            f"{run['nodes']:,} and {run['edges']:,}"
        )
    # The digest is of the nodes' positions and the weights over the largest, not of ids or unit.
    model = run.get("model") or {}
    is_as_given = run.get("transform", "none") == "none" and "layers" not in run
    unit = model.get("unit", matrix.unit) if is_as_given else matrix.unit
    if model.get("graph", matrix.digest) != matrix.digest or not math.isclose(unit, matrix.unit):
        return "it joins other pairs, or has other weights"
    known = count_located(matrix.runner, locate_rows(graph, result))
    return f"{matrix.nodes - known:,} of its nodes have other ids" if known < matrix.nodes else None


def result_nodes(result: Contents, runner: Runner, parts: Parts) -> tuple[Nodes, Sequence[Any]]:
    """Return the result's nodes, with its `parts` as their blocks; and each block's first id."""
    ids, abouts = runner.unzip(runner.map(_read_ids, parts), 2)
    columns, firsts = zip(*runner.gather(abouts), strict=True)
    sides = runner.map(_read_kinds, parts, names=result.kinds) if result.sides else None
    of_sides = sides, result.sides == "directed", result.kinds
    return Nodes(ids, list(firsts[1:]), list(columns), columns[0].stored, *of_sides), firsts


def _read_ids(part: Any) -> tuple[pa.Array, tuple[IdColumn, Any]]:
    ids, column = comparable(read_part(part, ["node"])["node"], "the result", "node")
    return ids.combine_chunks(), (column, ids[0].as_py())


def _read_kinds(part: Any, names: Sequence[str]) -> np.ndarray:
    if len(names) > 2:
        return kind_numbers(read_part(part, ["kind"])["kind"], names)
    return as_numpy(side_numbers(read_part(part, ["side"])["side"], "the result"))


def search_rows(table: pa.Table, wanted: pa.Array, origin: str) -> pa.Table:
    """Return the rows of sorted memberships that have these ids, in any spelling."""
    column = table["node"]
    ids = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    own = comparable(pa.chunked_array([ids[:1]]), "the result", "node")[1]
    wanted = respelled(pa.chunked_array([wanted]), own).drop_null()
    if not len(wanted):
        return table.slice(0, 0)
    wanted, other = comparable(wanted, origin, "node")
    if own.is_text and other.is_text and not pc.all(pc.string_is_ascii(wanted)).as_py():
        return table.filter(pc.is_in(as_printed(ids), as_printed(wanted).cast(ids.type)))
    kind = working_type([own, other])
    wanted = converted(wanted, kind)
    low, high = np.zeros(len(wanted), int), np.full(len(wanted), len(ids) - 1)
    for _ in range(len(ids).bit_length()):
        middle = (low + high) // 2
        is_before = as_numpy(pc.less(converted(ids.take(as_arrow(middle)), kind), wanted))
        low = np.where(is_before, np.minimum(middle + 1, high), low)
        high = np.where(is_before, high, middle)
    # An id may have a row for each kind of node.
    rows = low[:, None] + np.arange(1 + MAX_LAYERS if "kind" in table.column_names else 2)
    near = table.take(as_arrow(np.unique(np.minimum(rows, len(ids) - 1))))
    return near.filter(pc.is_in(converted(near["node"], kind), wanted))


def _read_rows(
    part: Any, columns: list[str] | None, like: IdColumn, wanted: pa.Array | None
) -> pa.Table:
    table = read_part(part, columns)
    table = table if wanted is None else search_rows(table, wanted, like.origin)
    if "side" in table.column_names:
        table = with_columns(table, side=side_numbers(table["side"], "the result"))
    # Ids in a text file are integers only while all of them are, which can change overnight.
    table = with_columns(table, node=respelled(table["node"], like))
    return table.filter(table["node"].is_valid())


def shares_by_row(table: pa.Table, k: int) -> Shares:
    """Return the shares in a table from `locate_rows`; a new or unassigned node has none."""
    if "shares" not in table.column_names:
        return listed_shares(table)
    is_assigned = table["community"].is_valid()
    values = as_numpy(pc.list_flatten(table["shares"].filter(is_assigned)))
    communities = np.tile(np.arange(k, dtype=np.int32), len(values) // k)
    return Shares(Cover(np.append(0, as_numpy(is_assigned).cumsum()) * k, communities), values)


def _count_and_digest(parts: Sequence[np.ndarray]) -> tuple[int, str]:
    known, digest = 0, hashlib.sha256()
    for labels in parts:
        known += int(np.count_nonzero(labels >= 0))
        digest.update(labels.data)
    return known, digest.hexdigest()
