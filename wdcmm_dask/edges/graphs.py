"""Convert matrices, AnnData objects and NetworkX graphs to tables of edges."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.edges.filters import Filter
from wdcmm_dask.edges.ids import FOR_VECTORS
from wdcmm_dask.edges.names import has_id_names, is_weight_name
from wdcmm_dask.errors import InputError
from wdcmm_dask.spec.options import ReadOptions

#: A table of up to this many columns, which are only numbered, is a list of edges.
_MAX_EDGE_COLUMNS = 3


@dataclass(frozen=True)
class Graph:
    """The edges of an object or a file that is read whole, and what else it tells."""

    #: An Arrow table, or the DataFrame that the caller gave.
    edges: Any
    #: The nodes, which need not have an edge: one array of all, or one for each side.
    nodes: Sequence[pa.Array] = ()
    warnings: list[str] = field(default_factory=list)


def as_graph(given: Any, options: ReadOptions, origin: str) -> Graph | None:
    """Return the graph of a matrix, an AnnData or a NetworkX graph; None for any other object."""
    if hasattr(given, "is_multigraph"):
        return from_networkx(given, options, origin)
    if isinstance(given, np.ndarray) or hasattr(given, "tocoo"):
        return _from_matrix(given, options, origin)
    if hasattr(given, "obs_names"):
        matrix, names = _neighbour_graph(given, options, origin), given.obs_names
        return from_labelled_matrix(matrix, names, names, options, origin)
    return None


def to_arrow_array(values: Any, name: str, origin: str) -> pa.Array:
    try:
        return pa.array(values)
    except (pa.ArrowException, OverflowError, UnicodeError) as error:
        raise InputError(
            f"In {origin}, {name} cannot be held in one type: {error}. Make them all integers of "
            "up to 64 bits, all numbers or all text."
        ) from None


def _from_matrix(matrix: Any, options: ReadOptions, origin: str) -> Graph:
    """Return a matrix's nonzeros as edges. A symmetric one gives one triangle."""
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
    nodes = [pa.array(np.arange(size)) for size in matrix.shape[: 2 if options.bipartite else 1]]
    return Graph(table, nodes, [] if symmetric or options.sides else warnings)


def from_labelled_matrix(
    matrix: Any, rows: Any, columns: Any, options: ReadOptions, origin: str
) -> Graph:
    """Return the graph of a matrix whose ids are in the pandas indexes `rows` and `columns`."""
    for names in (rows, columns):
        if not names.is_unique:
            raise InputError(
                f"{origin} has the name {names[names.duplicated()][0]!r:.60} twice, which would "
                "make one node of two. Give each its own."
            )
    if not options.bipartite and not rows.equals(columns):
        matrix, columns = matrix[:, columns.get_indexer(rows)], rows
    numbered = _from_matrix(matrix, options, origin)
    ids = [to_arrow_array(list(names), "the names", origin) for names in (rows, columns)]
    sources, targets, weights = numbered.edges.columns
    names = ["source", "target", options.weight or "weight"]
    table = pa.table([ids[0].take(sources), ids[1].take(targets), weights], names)
    return Graph(table, ids[: len(numbered.nodes)], numbered.warnings)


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


def _neighbour_graph(cells: Any, options: ReadOptions, origin: str) -> Any:
    """Return the neighbour graph of an AnnData, or the graph in `obsp` that `weight` names."""
    key = cells.uns.get("neighbors", {}).get("connectivities_key", "connectivities")
    if (key := options.weight or key) not in cells.obsp:
        others = f", or give one of {list(cells.obsp)} as --weight" if len(cells.obsp) else ""
        raise InputError(
            f"{origin} has no graph {key!r} in obsp. Run scanpy.pp.neighbors first{others}."
        )
    return cells.obsp[key]


def attributes_of(graph: Any) -> Any:
    """Return the nodes of an AnnData or a NetworkX graph as a table, and all else as it is."""
    if hasattr(graph, "obs_names"):
        return graph.obs.drop(columns="node", errors="ignore").reset_index(names="node")
    if not hasattr(graph, "is_multigraph"):
        return graph
    import pandas as pd

    table = pd.DataFrame(list(graph.nodes.values()), range(len(graph)))
    table = table.drop(columns="node", errors="ignore")
    table.insert(0, "node", list(graph))
    return table


def _is_symmetric(matrix: Any) -> bool:
    """Return whether a matrix is symmetric up to rounding, as correlations and kernels are."""
    finite = matrix.data[np.isfinite(matrix.data)]
    return not (np.abs((matrix - matrix.T).data) > 1e-6 * np.abs(finite).max(initial=0)).any()


def from_networkx(graph: Any, options: ReadOptions, origin: str) -> Graph:
    """Return a NetworkX graph's edges, with those attributes that may be a weight or filtered."""
    nodes = _split_sides(graph, origin) if options.bipartite else [list(graph)]
    ids = [to_arrow_array(own, "the nodes", origin) for own in nodes]
    for own, array in zip(nodes, ids, strict=True):
        if pa.types.is_nested(array.type):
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
    return Graph(pa.table(dict(sorted(arrays.items()))), ids)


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
