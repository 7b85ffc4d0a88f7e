"""Export a result as a graph: either of its communities, or of its nodes."""

from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.arrow import as_numpy
from wdcmm_dask.attributes.table import Attributes
from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.graph import LoadedGraph
from wdcmm_dask.graph.nodes import side_numbers, twins
from wdcmm_dask.queries.outdated import check_current
from wdcmm_dask.queries.output import as_text, write_file
from wdcmm_dask.queries.request import keys_as_in_the_run
from wdcmm_dask.queries.xml_writers import write_graph
from wdcmm_dask.report.findings import name_of, typical_names
from wdcmm_dask.results.folder import Contents
from wdcmm_dask.results.join import locate_rows
from wdcmm_dask.results.lineage import lineages_in
from wdcmm_dask.results.parts import PartitionedTable, read_part
from wdcmm_dask.results.tree import ancestors_in
from wdcmm_dask.spec.results import SIDES, TABLES
from wdcmm_dask.storage.place import Place

_COMMUNITY_KEYS = "community", "lineage", "members", "mass", "conductance", "group", "description"
#: A directed node has these attributes once for each of its roles.
_ROLE_KEYS = {"share", "lineage", *TABLES["memberships"]} - {"kind", "label", "shares"}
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
        # This raises, and names the command that makes the result anew.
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
    rows = runner.map(_node_attributes, parts, values, lineages=lineages_in(result.communities))
    known = locate_rows(graph, replace(result, memberships=PartitionedTable(runner, rows)), None)
    keys = keys_as_in_the_run(graph, result)
    names = runner.map(_file_ids, keys, has_prefix=result.sides == "bipartite")
    tables = runner.map(_node_table, known, keys, names, sides=result.sides)
    edges = (
        runner.gather(runner.call(_edge_table, block, names, matrix.starts, matrix.unit))
        for block in matrix.blocks
    )
    write = partial(write_graph, form, map(runner.gather, tables), edges, nodes.is_directed)
    write_file(file, write)


def _node_attributes(table: pa.Table, values: pa.Table | None, lineages: np.ndarray) -> pa.Table:
    labels, shares = as_numpy(table["community"]), table["community_shares"].combine_chunks()
    firsts, own = as_numpy(shares.offsets)[:-1], np.append(lineages, -1)[labels]
    columns = {
        "community": table["community"],
        "share": shares.values.take(pa.array(firsts, mask=labels < 0)),
        "lineage": pa.array(own, mask=own < 0),
        "communities": table["communities"],
        "community_shares": shares,
    }
    optional = "node", "side", "kind", "path", "confidence", "label"
    columns |= {name: table[name] for name in optional if name in table.column_names}
    for name, column in zip(values.column_names, values.columns, strict=True) if values else ():
        while name in columns or name in _KEYS:
            name = f"node_{name}"
        columns[name] = column
    return pa.table(columns)


def _file_ids(keys: pa.Table, has_prefix: bool) -> pa.Table:
    """Return the nodes' ids in the file, with a prefix where those of two kinds may collide."""
    ids = as_text(keys["node"])
    if has_prefix:
        prefixes = as_text(keys["kind" if "kind" in keys.column_names else "side"])
        ids = pc.binary_join_element_wise(prefixes, ids, pa.scalar(":", ids.type))
    return pa.table({"id": ids})


def _node_table(known: pa.Table, keys: pa.Table, names: pa.Table, sides: str | None) -> pa.Table:
    """Return a row for each node. A directed node has one row, with both of its roles."""
    columns = {"id": names["id"], "label": as_text(keys["node"])}
    if "label" in known.column_names:
        columns["label"] = pc.coalesce(as_text(known["label"]), columns["label"])
    columns |= {"side": keys["side"]} if sides == "bipartite" else {}
    columns |= {name: known[name] for name in known.column_names if name not in _KEYS}
    if sides != "directed":
        return pa.table(columns)
    # A node's two roles are adjacent rows. `rows[role, node]` is that row, or −1 if it has none.
    is_first = np.append(True, ~twins(keys["node"]))
    rows = np.full((2, is_first.sum()), -1)
    roles = as_numpy(side_numbers(keys["side"], "the graph"))
    rows[roles, is_first.cumsum() - 1] = np.arange(len(keys))
    by_role = {
        f"{side}_{name}": columns[name].take(pa.array(role, mask=role < 0))
        for side, role in zip(SIDES, rows, strict=True)
        for name in columns
        if name in _ROLE_KEYS
    }
    once = {name: columns[name].filter(is_first) for name in columns if name not in _ROLE_KEYS}
    return pa.table([*once.values(), *by_role.values()], [*once, *by_role])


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
