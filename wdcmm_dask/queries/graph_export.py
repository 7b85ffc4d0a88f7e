"""Export a result as a graph: either of its communities, or of its nodes."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.arrow import as_numpy
from wdcmm_dask.attributes.table import Attributes
from wdcmm_dask.edges.ids import IdColumn, respelled
from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.graph import LoadedGraph
from wdcmm_dask.graph.nodes import kind_names, side_numbers, twins
from wdcmm_dask.graph.numbering import converted
from wdcmm_dask.queries.outdated import check_current
from wdcmm_dask.queries.output import write_file
from wdcmm_dask.queries.xml_writers import as_text, write_graph
from wdcmm_dask.report.findings import name_of, typical_names
from wdcmm_dask.results.folder import Contents
from wdcmm_dask.results.lineage import lineages_in
from wdcmm_dask.results.parts import read_part
from wdcmm_dask.results.tables import side_names
from wdcmm_dask.results.tree import ancestors_in
from wdcmm_dask.spec.results import SIDES, TABLES
from wdcmm_dask.storage.place import Place

_COMMUNITY_KEYS = "community", "lineage", "members", "mass", "conductance", "group", "description"
_ROLE_KEYS = (
    "community",
    "share",
    "lineage",
    "communities",
    "community_shares",
    "path",
    "confidence",
)
_KEYS = "id", "label", "node", "side", "row"


def write_communities(result: Contents, file: Place, form: str) -> None:
    table, is_used = result.communities, as_numpy(result.communities["members"]) > 0
    labels = [
        f"{row['community']}: {', '.join(map(name_of, typical_names(row)[:3]))}"
        for row in table.to_pylist()
    ]
    columns = {"id": table["community"], "label": labels}
    columns |= {name: table[name] for name in _COMMUNITY_KEYS if result.knows(name)}
    columns |= {f"level_{at}": above for at, above in enumerate(ancestors_in(result)[:-1])}
    nodes = [pa.table(columns).filter(is_used)]
    if not result.has_links:
        check_current(result, "the links of its communities")
    runner, parts = result.links.runner, result.links.parts
    links = (runner.gather(runner.call(read_part, part)) for part in parts)
    write_file(file, partial(write_graph, form, nodes, links, False))


def write_nodes(
    result: Contents,
    parts: Parts,
    found: Attributes | None,
    graph: LoadedGraph,
    file: Place,
    form: str,
) -> None:
    """Write the result's own graph. `parts` are its memberships."""
    matrix, runner, nodes = graph.matrix.unplaced(), graph.matrix.runner, graph.nodes
    values = found.values if found and found.values else [None] * len(parts)
    shared = {"lineages": lineages_in(result.communities), "like": nodes.columns[0]}
    attributes = runner.map(_node_attributes, parts, values, **shared)
    matched = nodes.match(runner, attributes, "the result")
    prefixes = nodes.sides if result.sides == "bipartite" else None
    kinds = prefixes or [None] * len(nodes.ids)
    words = result.kinds if result.has_kinds else SIDES
    names = runner.map(_file_ids, nodes.ids, kinds, words=words, kind=nodes.kind)
    columns = matched, nodes.ids, names, matrix.blocks
    tables = runner.map(_node_table, *columns, kind=nodes.kind, sides=result.sides)
    edges = (
        runner.gather(runner.call(_edge_table, block, names, matrix.starts, matrix.unit))
        for block in matrix.blocks
    )
    write = partial(write_graph, form, map(runner.gather, tables), edges, nodes.is_directed)
    write_file(file, write)


def _node_attributes(
    table: pa.Table, values: pa.Table | None, lineages: np.ndarray, like: IdColumn
) -> pa.Table:
    labels, shares = as_numpy(table["community"]), table["community_shares"].combine_chunks()
    firsts, own = as_numpy(shares.offsets)[:-1], np.append(lineages, -1)[labels]
    columns = {
        "community": table["community"],
        "share": shares.values.take(pa.array(firsts, mask=labels < 0)),
        "lineage": pa.array(own, mask=own < 0),
        "communities": table["communities"],
        "community_shares": shares,
    }
    optional = "kind", "path", "confidence", "label"
    columns |= {name: table[name] for name in optional if name in table.column_names}
    for name, column in zip(values.column_names, values.columns, strict=True) if values else ():
        columns[f"node_{name}" if name in {*columns, *_KEYS} else name] = column
    keys = {"node": respelled(table["node"], like)}
    if "side" in table.column_names:
        keys["side"] = side_numbers(table["side"], "the result")
    table = pa.table(columns | keys)
    return table.filter(table["node"].is_valid())


def _file_ids(
    ids: pa.Array, kinds: np.ndarray | None, words: Sequence[str], kind: pa.DataType
) -> pa.Table:
    """Return the nodes' ids in the file, with a prefix where those of two kinds may collide."""
    names = as_text(pa.chunked_array([converted(ids, kind)]))
    if kinds is not None:
        prefixes = kind_names(kinds, words).cast(names.type)
        names = pc.binary_join_element_wise(prefixes, names, pa.scalar(":", names.type))
    return pa.table({"id": names})


def _node_table(
    matched: pa.Table,
    ids: pa.Array,
    names: pa.Table,
    block: Block,
    kind: pa.DataType,
    sides: str | None,
) -> pa.Table:
    """Return a row for each node. A directed node has one row, with both of its roles."""
    places = np.full(block.rows + 1, -1)
    places[as_numpy(matched["row"])] = np.arange(len(matched))
    places = places[:-1]
    values = matched.take(pa.array(places, mask=places < 0))
    label = as_text(pa.chunked_array([converted(ids, kind)]))
    if "label" in values.column_names:
        label = pc.coalesce(as_text(values["label"]), label)
    own = {name: values[name] for name in values.column_names if name not in _KEYS}
    table = pa.table({"id": names["id"], "label": label})
    if sides == "bipartite":
        own = {"side": side_names(block.side_of_rows)} | own
    elif sides:
        is_first = np.append(True, ~twins(ids))
        rows = np.full((2, is_first.sum()), -1)
        rows[block.side_of_rows, is_first.cumsum() - 1] = np.arange(block.rows)
        table, roles = table.filter(is_first), [pa.array(each, mask=each < 0) for each in rows]
        own = {
            f"{side}_{name}": own[name].take(role)
            for side, role in zip(SIDES, roles, strict=True)
            for name in own
            if name in _ROLE_KEYS
        } | {name: own[name].filter(is_first) for name in own if name not in _ROLE_KEYS}
    return pa.table([*table.columns, *own.values()], [*table.column_names, *own])


def _edge_table(block: Block, names: list[pa.Table], starts: np.ndarray, unit: float) -> pa.Table:
    """Return each of a block's edges once: from its source, or else from its lower node."""
    sources = block.sources
    is_first = (
        block.indices >= sources if block.sides is None else block.sides[sources - block.start] == 0
    )
    wanted, places = np.unique([sources[is_first], block.indices[is_first]], return_inverse=True)
    rows = np.split(wanted, np.searchsorted(wanted, starts[1:-1]))
    found = [each.take(own - start) for each, own, start in zip(names, rows, starts, strict=False)]
    ends = (pa.concat_tables(found)["id"].take(end) for end in places.reshape(2, -1))
    # The weights are held in single precision, which has seven digits.
    weights = block.weights[is_first].astype(float) * unit
    scale = 10.0 ** (6 - np.floor(np.log10(np.abs(weights)))).clip(-300, 300)
    return pa.table([*ends, np.round(weights * scale) / scale], list(TABLES["links"]))
