"""GraphML, GEXF and GML, through NetworkX."""

import io
import re
from typing import Any

import pyarrow as pa

from wdcmm_dask.edges.documents.lines import Graph
from wdcmm_dask.edges.graphs import array_of, attributes_of, from_networkx
from wdcmm_dask.errors import InputError
from wdcmm_dask.spec.options import NodeTableOptions, ReadOptions

_BEFORE_XML = r"\s*(<\?[^>]*>\s*|<!--(?s:.*?)-->\s*|<!DOCTYPE[^>]*>\s*)*+"
_STARTS = {
    "GraphML": rf"{_BEFORE_XML}<graphml\b",
    "GEXF": rf"{_BEFORE_XML}<gexf\b",
    "GML": r'\s*((#.*|(creator|version|comment)\s+("[^"]*"|[\d.]+))\s+)*+graph\s*\[',
}
_NAMES = {"GraphML": ["name"], "GEXF": [], "GML": ["label", "name"]}


def format_of(head: str) -> str | None:
    return next((form for form, start in _STARTS.items() if re.match(start, head, re.I)), None)


def read(content: bytes, options: ReadOptions, origin: str, form: str) -> Graph:
    try:
        import networkx as nx
    except ImportError:
        raise InputError(
            f"{origin} is {form}, which needs NetworkX on the workers: pip install "
            "'wdcmm-dask[networkx]'."
        ) from None
    try:
        graph = _parsed(nx, content.decode("utf-8-sig"), form)
    except (nx.NetworkXError, SyntaxError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"Cannot read {origin} as {form}: {str(error).strip():.200}. Save it again, or as a "
            "list of edges."
        ) from None
    graph = nx.relabel_nodes(graph, _ids(graph, form))
    if isinstance(options, NodeTableOptions):
        table = attributes_of(graph)
        return Graph(pa.table({name: array_of(table[name], name, origin) for name in table}))
    edges, nodes = from_networkx(graph, options, origin)
    return Graph(edges, [pa.array(own, pa.string()) for own in nodes])


def _parsed(nx: Any, text: str, form: str) -> Any:
    if form == "GML":
        # Only NetworkX itself says beforehand that a pair may come twice.
        text = re.sub(
            r"\bgraph\s*\[",
            "graph [ multigraph 1 ",
            re.sub(r"\bmultigraph\s+\d", "", text),
            count=1,
        )
        return nx.parse_gml(text.splitlines(), label=None)
    # It is UTF-8 by now, whatever it says.
    stream = io.BytesIO(re.sub(r"^\s*<\?xml[^>]*>", "", text).encode())
    graph = nx.read_gexf(stream) if form == "GEXF" else nx.read_graphml(stream)
    for name, default in graph.graph.get("edge_default", {}).items():
        for *_, attributes in graph.edges(data=True):
            attributes.setdefault(name, default)
    return graph


def _ids(graph: Any, form: str) -> dict[Any, str]:
    """GML and igraph's GraphML only number their nodes, and keep the names apart."""
    is_numbered = form == "GML" or all(re.fullmatch(r"n\d+", node) for node in graph)
    for key in _NAMES[form] if is_numbered else ():
        names = {node: str(name) for node, name in graph.nodes(data=key) if name not in (None, "")}
        if len(set(names.values())) == len(graph):
            return names
    return {node: str(node) for node in graph}
