"""Read GraphML, GEXF and GML files as NetworkX graphs.

NetworkX parses GML. Its readers of the other two silently skip nested graphs and some defaults, so
those formats are parsed with ElementTree.
"""

import re
from typing import Any
from xml.etree import ElementTree

import pyarrow as pa

from wdcmm_dask.edges.graphs import Graph, attributes_of, from_networkx, to_arrow_array
from wdcmm_dask.edges.names import is_weight_name
from wdcmm_dask.errors import InputError
from wdcmm_dask.spec.options import NodeTableOptions, ReadOptions

#: Parsing takes some 25 bytes of memory for each byte of such a file.
MAX_BYTES = 32 << 20
_BEFORE_XML = r"\s*(<\?[^>]*>\s*|<!--(?s:.*?)-->\s*|<!DOCTYPE[^>]*>\s*)*+"
STARTS = {
    "GraphML": rf"{_BEFORE_XML}<graphml\b",
    "GEXF": rf"{_BEFORE_XML}<gexf\b",
    "GML": r'\s*((#.*|(creator|version|comment)\s+("[^"]*"|[\d.]+))\s+)*+graph\s*\[',
}
_NAME_ATTRIBUTES = {"GraphML": ["name"], "GEXF": [], "GML": ["label", "name"]}
_TYPES = {"int": int, "integer": int, "long": int, "float": float, "double": float}


def read(text: str, options: ReadOptions, origin: str, form: str) -> Graph:
    if len(text) > MAX_BYTES:
        raise InputError(
            f"{origin} is {form} of over {MAX_BYTES >> 20} MiB, which is the limit for that "
            "format. Save its edges as Parquet or CSV, which may have any size."
        )
    try:
        import networkx as nx
    except ImportError:
        raise InputError(
            f"{origin} is {form}, which needs NetworkX on the workers: pip install "
            "'wdcmm-dask[networkx]'."
        ) from None
    malformed = nx.NetworkXError, SyntaxError, ValueError, KeyError, TypeError, RecursionError
    try:
        graph = _from_gml(nx, text) if form == "GML" else _from_xml(nx, text, options.directed)
    except malformed as error:
        raise InputError(
            f"Cannot read {origin} as {form}: {str(error).strip():.200}. Save it again, or as a "
            "list of edges."
        ) from None
    graph = nx.relabel_nodes(graph, _node_ids(graph, form))
    if isinstance(options, NodeTableOptions):
        table = attributes_of(graph)
        return Graph(pa.table({name: to_arrow_array(table[name], name, origin) for name in table}))
    return from_networkx(graph, options, origin)


def _from_gml(nx: Any, text: str) -> Any:
    # NetworkX would read igraph's 3e-05 as 3, since GML's own numbers have a point.
    text = re.sub(
        r'"[^"]*"|(?<![\w.])(\d+)(?=[eE][+-]?\d)', lambda m: m[0] + "." * bool(m[1]), text
    )
    # NetworkX refuses a repeated pair unless the file says `multigraph 1`, which only it writes.
    text = re.sub(r"\bmultigraph\s+\d", "", text)
    text = re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", text, count=1)
    return nx.parse_gml(text.splitlines(), label=None)


def _from_xml(nx: Any, text: str, directed: bool) -> Any:
    root = ElementTree.fromstring(text.lstrip())
    tops = root.findall("{*}graph")
    if len(tops) != 1 or root.find(".//{*}hyperedge") is not None:
        raise ValueError("it must hold one graph, whose edges have two ends")
    usual = tops[0].get("edgedefault") or tops[0].get("defaultedgetype")
    kinds = [
        (edge, edge.get("directed") or edge.get("type") or usual)
        for edge in root.iterfind(".//{*}edge")
    ]
    arcs = [(edge, kind in ("true", "directed")) for edge, kind in kinds]
    graph = nx.MultiDiGraph() if any(is_arc for _, is_arc in arcs) else nx.MultiGraph()
    node_keys, edge_keys = _declared_attributes(root, "node"), _declared_attributes(root, "edge")
    graph.add_nodes_from(
        (node.attrib["id"], _attribute_values(node, node_keys))
        for node in root.iterfind(".//{*}node")
        # A group that holds other nodes is a node itself only if it has an edge.
        if node.find("{*}graph") is None and node.find("{*}nodes") is None
    )
    for edge, is_arc in arcs:
        ends = edge.attrib["source"], edge.attrib["target"]
        values = _attribute_values(edge, edge_keys)
        is_mutual = directed and graph.is_directed() and not is_arc
        pairs = {ends, ends[::-1]} if is_mutual else {ends}
        graph.add_edges_from((*pair, values) for pair in pairs)
    return graph


def _declared_attributes(root: Any, owner: str) -> dict[str, tuple[str, Any, str | None]]:
    """Return the name, type and default of each attribute of a "node" or an "edge", by its key."""
    keys = [key for key in root.iterfind("{*}key") if key.get("for", "all") in (owner, "all")]
    keys += root.iterfind(f".//{{*}}attributes[@class='{owner}']/{{*}}attribute")
    return {
        key.attrib["id"]: (
            key.get("attr.name") or key.get("title") or key.attrib["id"],
            _TYPES.get(key.get("attr.type") or key.get("type"), str),
            key.findtext("{*}default"),
        )
        for key in keys
        if "yfiles.type" not in key.attrib
    }


def _attribute_values(element: Any, keys: dict[str, tuple[str, Any, str | None]]) -> dict[str, Any]:
    pairs = [(data.get("key"), data.text) for data in element.iterfind("{*}data")]
    pairs += [
        (each.get("for") or each.get("id"), each.get("value"))
        for each in element.iterfind("{*}attvalues/{*}attvalue")
    ]
    # In GEXF, the weight may also be an XML attribute of the edge.
    given = {"weight": element.get("weight")} | dict(pairs)
    values: dict[str, Any] = {"label": element.get("label")} if "label" in element.attrib else {}
    for key, (name, kind, default) in ({"weight": ("weight", float, None)} | keys).items():
        if is_weight_name(name) and sum(key == other for other, _ in pairs) > 1:
            raise ValueError("its weights change over time, and a run needs one for each edge")
        if text := given.get(key) or default:
            values[name.lower() if name.lower() == "weight" else name] = kind(text)
    return values


def _node_ids(graph: Any, form: str) -> dict[Any, str]:
    """Return each node's id. GML and igraph number their nodes, so unique names are preferred."""
    is_numbered = form == "GML" or all(re.fullmatch(r"n\d+", node) for node in graph)
    for key in _NAME_ATTRIBUTES[form] if is_numbered else ():
        names = {node: str(name) for node, name in graph.nodes(data=key) if name not in (None, "")}
        if len(set(names.values())) == len(graph):
            return names
    return {node: str(node) for node in graph}
