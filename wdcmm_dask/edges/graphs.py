"""Matrices and NetworkX graphs as tables of edges."""

from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.edges.filters import Filter
from wdcmm_dask.errors import InputError
from wdcmm_dask.spec.options import ReadOptions


def array_of(values: Any, name: str, origin: str) -> pa.Array:
    try:
        return pa.array(values)
    except (pa.ArrowException, OverflowError, UnicodeError) as error:
        raise InputError(
            f"In {origin}, {name} cannot be held in one type: {error}. Make them all integers of "
            "up to 64 bits, all numbers or all text."
        ) from None


def from_matrix(matrix: Any, options: ReadOptions, origin: str) -> tuple[pa.Table, list[str]]:
    import scipy.sparse as sp

    is_shaped = matrix.ndim == 2 and (options.bipartite or matrix.shape[0] == matrix.shape[1])
    if not is_shaped or matrix.dtype.kind not in "biuf":
        raise InputError(
            f"{origin} has the shape {matrix.shape} and the type {matrix.dtype}, but "
            "an adjacency matrix is square and real. For a row for each edge, give a DataFrame; "
            "for two kinds of node, pass bipartite=True."
        )
    matrix = matrix.filled(0) if isinstance(matrix, np.ma.MaskedArray) else matrix
    matrix = sp.csr_array(matrix.astype(np.float64, copy=False))
    symmetric = not options.sides and _is_symmetric(matrix)
    entries = matrix.tocoo()
    # A weight that is not finite stays, to be refused or counted, in either triangle.
    kept = (entries.row <= entries.col) | ~np.isfinite(entries.data) | (not symmetric)
    ends = entries.row[kept].astype(np.int64), entries.col[kept].astype(np.int64)
    warnings = [
        f"{origin} is not symmetric, so entries (i, j) and (j, i) were combined as "
        "two rows of one pair. To keep them apart, pass directed=True."
    ]
    table = pa.table({"row": ends[0], "column": ends[1], "weight": entries.data[kept]})
    return table, [] if symmetric or options.sides else warnings


def _is_symmetric(matrix: Any) -> bool:
    """Correlations and kernels are so only up to rounding."""
    finite = matrix.data[np.isfinite(matrix.data)]
    return not (np.abs((matrix - matrix.T).data) > 1e-6 * np.abs(finite).max(initial=0)).any()


def from_networkx(
    graph: Any, options: ReadOptions, origin: str
) -> tuple[pa.Table, list[list[Any]]]:
    """Also the nodes to list, with an edge or not: all, or those of each side."""
    nodes = _sides_of(graph, origin) if options.bipartite else [list(graph)]
    for own in nodes:
        if pa.types.is_nested(array_of(own, "the nodes", origin).type):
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
    weight = options.weight or "weight"
    filtered = [Filter.parse(text).column for text in options.filter]
    numeric = [key for each in attributes[:1] for key in each if isinstance(each[key], int | float)]
    for name in {weight, *filtered, *numeric} & set().union(*attributes) - set(columns):
        # NetworkX counts an edge that has no weight as 1.
        default = 1 if name == weight else None
        columns[name] = tuple(each.get(name, default) for each in attributes)
    arrays = {str(name): array_of(columns[name], f"the {name!r}", origin) for name in columns}
    return pa.table(dict(sorted(arrays.items()))), [] if options.directed else nodes


def _sides_of(graph: Any, origin: str) -> list[list[Any]]:
    """By NetworkX's attribute `bipartite`; without it, by the directions or the colouring."""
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
