"""Write GEXF and GraphML from Arrow tables, one part at a time.

NetworkX's writers would need the whole graph as Python objects, and take neither nulls nor lists.
"""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.arrow import as_bytes, is_number
from wdcmm_dask.queries.output import as_text

#: The ampersand comes first, or it would escape the other escapes. A parser would turn plain line
#: breaks and tabs into spaces.
_ESCAPED = '&<>"\t\n\r'
#: XML has no way to write these characters.
_FORBIDDEN = r"[\x00-\x08\x0b\x0c\x0e-\x1f\x{fffe}\x{ffff}]"


def write_graph(
    form: str,
    nodes: Iterable[pa.Table],
    edges: Iterable[pa.Table],
    is_directed: bool,
    sink: BinaryIO,
) -> None:
    """Write nodes (`id`, `label`, attributes) and edges (`source`, `target`, `weight`)."""
    first = next(nodes := iter(nodes))
    write = _gexf if form == "gexf" else _graphml
    kind = "directed" if is_directed else "undirected"
    sink.write(b'<?xml version="1.0" encoding="UTF-8"?>\n')
    for text in write(first.schema, chain([first], nodes), edges, kind):
        if isinstance(text, str):
            sink.write(text.encode())
        for chunk in getattr(text, "chunks", ()):
            offsets, content = as_bytes(chunk)
            sink.write(content[offsets[0] : offsets[-1]].data)


def _graphml(
    schema: pa.Schema, nodes: Iterable[pa.Table], edges: Iterable[pa.Table], kind: str
) -> Iterator[Any]:
    yield '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">\n'
    keys = ["label", *(f"a{at}" for at in range(len(schema) - 2))]
    for key, (name, of) in zip(keys, _attribute_types(schema)[1:], strict=True):
        yield f'<key id="{key}" for="node" attr.name="{name}" attr.type="{of}"/>\n'
    yield '<key id="weight" for="edge" attr.name="weight" attr.type="double"/>\n'
    yield f'<graph edgedefault="{kind}">\n'
    for table in nodes:
        values = zip(keys, table.columns[1:], strict=True)
        data = (_element(f'<data key="{key}">', column, "</data>") for key, column in values)
        yield _concatenate('<node id="', _escape(table["id"]), '">', *data, "</node>\n")
    for table in edges:
        source, target, weight = map(_escape, table.columns)
        ends = '<edge source="', source, '" target="', target
        yield _concatenate(*ends, '"><data key="weight">', weight, "</data></edge>\n")
    yield "</graph>\n</graphml>\n"


def _gexf(
    schema: pa.Schema, nodes: Iterable[pa.Table], edges: Iterable[pa.Table], kind: str
) -> Iterator[Any]:
    yield '<gexf xmlns="http://www.gexf.net/1.2draft" version="1.2">\n'
    yield f'<graph defaultedgetype="{kind}" mode="static">\n<attributes class="node">\n'
    for at, (name, of) in enumerate(_attribute_types(schema)[2:]):
        yield f'<attribute id="a{at}" title="{name}" type="{of}"/>\n'
    yield "</attributes>\n<nodes>\n"
    for table in nodes:
        values = enumerate(table.columns[2:])
        data = (_element(f'<attvalue for="a{at}" value="', column, '"/>') for at, column in values)
        head = '<node id="', _escape(table["id"]), '" label="', _escape(table["label"])
        yield _concatenate(*head, '"><attvalues>', *data, "</attvalues></node>\n")
    yield "</nodes>\n<edges>\n"
    count = 0
    for table in edges:
        source, target, weight = map(_escape, table.columns)
        numbers = _escape(pa.chunked_array([count + np.arange(len(table))]))
        count += len(table)
        ends = '<edge id="', numbers, '" source="', source, '" target="', target
        yield _concatenate(*ends, '" weight="', weight, '"/>\n')
    yield "</edges>\n</graph>\n</gexf>\n"


def _attribute_types(schema: pa.Schema) -> list[tuple[str, str]]:
    names = _escape(pa.chunked_array([schema.names])).to_pylist()
    return list(zip(names, map(_xml_type, schema.types), strict=True))


def _xml_type(kind: pa.DataType) -> str:
    if pa.types.is_integer(kind):
        return "long"
    return "double" if pa.types.is_floating(kind) else "string"


def _escape(column: pa.ChunkedArray) -> pa.ChunkedArray:
    text = as_text(column)
    if is_number(column.type):
        return text
    for char in _ESCAPED:
        text = pc.replace_substring(text, char, f"&#{ord(char)};")
    if pc.any(pc.match_substring_regex(text, _FORBIDDEN)).as_py():
        # Each character gets a spelling of its own, so that ids which differ in one stay apart.
        for code in (*range(32), 0xFFFE, 0xFFFF):
            text = pc.replace_substring(text, chr(code), f"\\u{code:04x}")
    return text


def _element(before: str, column: pa.ChunkedArray, after: str) -> pa.ChunkedArray:
    """Return each value between two tags; an empty text where it is null."""
    return _concatenate(before, _escape(column), after).fill_null("")


def _concatenate(*parts: Any) -> pa.ChunkedArray:
    # Arrow takes the last argument as the separator.
    texts = (
        pa.scalar(each, pa.large_string()) if isinstance(each, str) else each
        for each in (*parts, "")
    )
    return pc.binary_join_element_wise(*texts)
