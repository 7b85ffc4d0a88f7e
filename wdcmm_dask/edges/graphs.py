"""Convert matrices, AnnData objects and NetworkX graphs to tables of edges."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.edges.columns import FOR_VECTORS
from wdcmm_dask.edges.filters import Filter
from wdcmm_dask.edges.names import has_id_names, is_weight_name
from wdcmm_dask.errors import InputError
from wdcmm_dask.spec.options import ReadOptions

#: A table of up to this many columns, which are only numbered, is a list of edges.
_MAX_EDGE_COLUMNS = 3


def to_arrow_array(values: Any, name: str, origin: str) -> pa.Array:
    try:
        return pa.array(values)
    except (pa.ArrowException, OverflowError, UnicodeError) as error:
        raise InputError(
            f"In {origin}, {name} cannot be held in one type: {error}. Make them all integers of "
            "up to 64 bits, all numbers or all text."
        ) from None


def from_matrix(matrix: Any, options: ReadOptions, origin: str) -> tuple[pa.Table, list[str]]:
    """Return a matrix's nonzeros as edges, and any warnings. A symmetric one gives a triangle."""
    import scipy.sparse as sp

    is_shaped = matrix.ndim == 2 and (options.bipartite or matrix.shape[0] == matrix.shape[1])
    if not is_shaped or matrix.dtype.kind not in "biuf":
        raise InputError(
            f"{origin} has the shape {matrix.shape} and the type {matrix.dtype}, but "
            "an adjacency matrix is square and real. For a row for each edge, give a DataFrame; "
            "for two kinds of node, pass bipartite=True."
            + (FOR_VECTORS if matrix.ndim == 2 else "")
        )
    matrix = matrix.filled(0) if isinstance(matrix, np.ma.MaskedArray) else matrix
    matrix = sp.csr_array(matrix.astype(np.float64, copy=False))
    symmetric = not options.sides and _is_symmetric(matrix)
    entries = matrix.tocoo()
    # A weight that is not finite stays, to be refused or counted, in either triangle.
    kept = (entries.row <= entries.col) | ~np.isfinite(entries.data) | (not symmetric)
    if not np.isfinite(entries.data).all():
        # Its mirror image stays too, since only the lower triangle may be filled.
        kept |= ~np.isfinite(matrix[entries.col, entries.row])
    ends = entries.row[kept].astype(np.int64), entries.col[kept].astype(np.int64)
    warnings = [
        f"{origin} is not symmetric, so entries (i, j) and (j, i) were combined as "
        "two rows of one pair. To keep them apart, read it as directed."
    ]
    table = pa.table({"row": ends[0], "column": ends[1], "weight": entries.data[kept]})
    return table, [] if symmetric or options.sides else warnings


def from_labelled_matrix(
    matrix: Any, rows: Any, columns: Any, options: ReadOptions, origin: str
) -> tuple[pa.Table, list[pa.Array], list[str]]:
    """Return a matrix's edges with pandas indexes as ids, the nodes to list, and any warnings."""
    for names in (rows, columns):
        if not names.is_unique:
            raise InputError(
                f"{origin} has the name {names[names.duplicated()][0]!r:.60} twice, which would "
                "make one node of two. Give each its own."
            )
    if not options.bipartite and not rows.equals(columns):
        matrix, columns = matrix[:, columns.get_indexer(rows)], rows
    table, warnings = from_matrix(matrix, options, origin)
    ids = [to_arrow_array(list(names), "the names", origin) for names in (rows, columns)]
    ends = (own.take(end) for own, end in zip(ids, table.columns, strict=False))
    table = pa.table([*ends, table["weight"]], ["source", "target", options.weight or "weight"])
    return table, ids[: 2 if options.bipartite else 0 if options.directed else 1], warnings


def is_labelled_matrix(rows: Sequence[Any], columns: Sequence[Any], options: ReadOptions) -> bool:
    """Return whether a table's labels are those of a matrix. `rows` may be only the first few."""
    names = list(map(str, columns))
    is_numbered = names == list(map(str, range(len(names))))
    if options.source or options.target or options.weight or has_id_names(names):
        return False
    if options.bipartite and len(names) > _MAX_EDGE_COLUMNS and isinstance(rows[0], str):
        return True
    is_square = len(set(rows)) == len(rows) > 1 and set(rows) <= set(columns)
    return is_square and not (is_numbered and len(names) <= _MAX_EDGE_COLUMNS)


def neighbour_graph(cells: Any, options: ReadOptions, origin: str) -> Any:
    """Return the neighbour graph of an AnnData, or the graph in `obsp` that `weight` names."""
    key = cells.uns.get("neighbors", {}).get("connectivities_key", "connectivities")
    if (key := options.weight or key) not in cells.obsp:
        others = f", or give one of {list(cells.obsp)} as --weight" if len(cells.obsp) else ""
        raise InputError(
            f"{origin} has no graph {key!r} in obsp. Run scanpy.pp.neighbors first{others}."
        )
    return cells.obsp[key]


def attributes_of(graph: Any) -> Any:
    """Return the nodes of an AnnData or a NetworkX graph as a table, with their ids first."""
    if hasattr(graph, "obs_names"):
        return graph.obs.drop(columns="node", errors="ignore").reset_index(names="node")
    import pandas as pd

    table = pd.DataFrame(list(graph.nodes.values()), range(len(graph)))
    table = table.drop(columns="node", errors="ignore")
    table.insert(0, "node", list(graph))
    return table


def _is_symmetric(matrix: Any) -> bool:
    """Return whether a matrix is symmetric up to rounding, as correlations and kernels are."""
    finite = matrix.data[np.isfinite(matrix.data)]
    return not (np.abs((matrix - matrix.T).data) > 1e-6 * np.abs(finite).max(initial=0)).any()


def from_networkx(
    graph: Any, options: ReadOptions, origin: str
) -> tuple[pa.Table, list[list[Any]]]:
    """Return a graph's edges, and the nodes to list: all in one list, or a list for each side."""
    nodes = _split_sides(graph, origin) if options.bipartite else [list(graph)]
    for own in nodes:
        if pa.types.is_nested(to_arrow_array(own, "the nodes", origin).type):
            raise InputError(
                f"{origin} has nodes such as {own[0]!r}, but an id is an integer, text "
                "or bytes. Relabel them, as networkx.convert_node_labels_to_integers does."
            )
    if options.directed and not graph.is_directed():
        raise InputError(f"{origin} has no directions. Give a DiGraph, or leave directed out.")
    if options.bipartite and graph.is_directed():
        first = set(nodes[0])
        rows = [(u, v, own) if u in first else (v, u, own) for u, v, own in graph.edges(data=True)]
    else:
        rows = graph.edges(nodes[0] if options.bipartite else None, data=True)
    sources, targets, attributes = list(zip(*rows, strict=True)) or [()] * 3
    columns = {"source": sources, "target": targets}
    wanted = {options.weight, *(Filter.parse(text).column for text in options.filter)}
    examples = {name: value for each in attributes for name, value in each.items()}
    for name in examples.keys() - columns:
        is_weight = name == options.weight or is_weight_name(str(name))
        if name in wanted or name == "weight" or isinstance(examples[name], Real):
            # NetworkX counts an edge that has no weight as 1.
            columns[name] = tuple(each.get(name, 1 if is_weight else None) for each in attributes)
    arrays = {str(name): to_arrow_array(columns[name], f"the {name!r}", origin) for name in columns}
    return pa.table(dict(sorted(arrays.items()))), [] if options.directed else nodes


def _split_sides(graph: Any, origin: str) -> list[list[Any]]:
    """Return each side's nodes, by the attribute `bipartite`, the directions or a 2-colouring."""
    import networkx as nx

    colours = nx.get_node_attributes(graph, "bipartite")
    if len(colours) < len(graph) and graph.is_directed():
        colours = {node: int(graph.in_degree(node) > 0) for node in graph}
    elif len(colours) < len(graph):
        colours = nx.bipartite.color(graph) if nx.is_bipartite(graph) else {}
        first = next(iter(colours.values()), 0)
        colours = {node: colour ^ first for node, colour in colours.items()}
        colours = colours if colours and nx.is_connected(graph) else {}
    values = sorted(set(colours.values()), key=str)
    if len(values) != 2 or any(colours[one] == colours[other] for one, other in graph.edges()):
        raise InputError(
            f"Cannot tell the two sides of {origin}. Give every node the attribute 'bipartite', "
            "0 for a source and 1 for a target, such that each edge joins the two."
        )
    return [[node for node in graph if colours[node] == value] for value in values]
