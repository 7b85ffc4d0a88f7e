"""Read Pajek's networks. NetworkX's reader would take a list of neighbours for one edge."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.edges.documents.lines import flatten_fields, split_lines
from wdcmm_dask.edges.graphs import Graph
from wdcmm_dask.errors import InputError
from wdcmm_dask.spec.options import ReadOptions

#: A title or comments may stand above the first section.
START = re.compile(r"(\s*[#%][^\r\n]*)*+([^\r\n]*+[\r\n]++){0,20}? *\*vertices\s+\d", re.IGNORECASE)
_SECTION = re.compile(r"(?:^|(?<=[\r\n]))[ \t]*\*(\w+)([^\r\n]*)")
#: A name without quotes ends where the coordinates or the way to draw the vertex begin.
_DRAWING = r"\s+(?:[-\d.\[]|(?:ellipse|box|diamond|triangle|cross|empty|[ib]c|[xy]_fact)\b).*"
_VERTEX = rf'^(?P<number>\d+)(?:\s+(?:"(?P<quoted>[^"]*)".*|(?P<plain>\S+)(?:{_DRAWING})?))?$'
#: After the ends may come a weight, and then how to draw the edge, as in `c Blue`.
_EDGE = r"^(?P<one>\d+)\s+(?P<other>\d+)(?:\s+(?P<weight>\S+))??(?:\s+[a-zA-Z]\w{0,2}\s.*)?$"
_COMMENT = "[#%]"
#: Vertices need no line of their own, so an absurd declared count would fill the memory.
_SPARE_VERTICES = 1_000_000


def read(text: str, options: ReadOptions, origin: str) -> Graph:
    _, *parts = _SECTION.split(text)
    names, first_mode, tables = None, 0, []
    for kind, rest, body in zip(map(str.lower, parts[::3]), parts[1::3], parts[2::3], strict=True):
        lines = split_lines(body, _COMMENT)
        if kind == "vertices" and names is None:
            sizes = [int(each) for each in re.findall(r"\d+", rest)] or [0]
            if not 0 < sizes[0] <= _SPARE_VERTICES + len(text):
                raise InputError(f"{origin} declares {sizes[0]:,} vertices. Correct that line.")
            names, first_mode = _vertex_names(lines, sizes[0], origin), sum(sizes[1:2])
        elif names is not None and re.fullmatch("(edges|arcs)(list)?", kind):
            parse = _parse_lists if kind.endswith("list") else _parse_pairs
            one, other, weight = parse(lines, origin)
            ends = [_vertex_indices(end, len(names), origin) for end in (one, other)]
            if options.bipartite and first_mode:
                ends = [np.minimum(*ends), np.maximum(*ends)]
            table = pa.table([*map(names.take, ends), weight], ["source", "target", "weight"])
            tables.append(table)
            if options.directed and kind.startswith("edges"):
                back = table.filter(ends[0] != ends[1]).select([1, 0, 2])
                tables.append(back.rename_columns(table.column_names))
        elif kind != "network" or names is not None:
            raise InputError(
                f"{origin} has a section *{kind} that is not read here. In Pajek, save one network "
                "as a .net file with *Vertices, and then *Edges or *Arcs."
            )
    if names is None or not tables:
        raise InputError(f"{origin} has no *Edges or *Arcs. If it was cut short, write it again.")
    modes = [names[:first_mode], names[first_mode:]] if first_mode else []
    return Graph(pa.concat_tables(tables), modes if options.bipartite else [names])


def _extract(lines: pa.Array, pattern: str, what: str, origin: str) -> list[pa.Array]:
    found = pc.extract_regex(lines, pattern)
    if found.null_count:
        line = lines.filter(found.is_null())[0].as_py()
        raise InputError(f"In {origin}, the line {line!r:.100} is not {what}. Correct it.")
    return [each.cast(pa.string()) for each in found.flatten()]


def _vertex_indices(numbers: pa.Array, count: int, origin: str) -> np.ndarray:
    values = numbers.cast(pa.float64()).to_numpy()
    if len(wrong := values[(values < 1) | (values > count)]):
        raise InputError(
            f"{origin} has a vertex {wrong[0]:.0f}, but declares those from 1 to {count:,}. "
            "Correct it."
        )
    return values.astype(np.int64) - 1


def _vertex_names(lines: pa.Array, count: int, origin: str) -> pa.Array:
    """Return the name of each vertex, or its number if it has none."""
    numbers, quoted, plain = _extract(
        lines, _VERTEX, "a vertex's number and its name, in quotes if it has spaces", origin
    )
    given = pc.binary_join_element_wise(quoted, plain, "")
    has_name = pc.not_equal(given, "").to_numpy(zero_copy_only=False)
    places = np.arange(count)
    places[_vertex_indices(numbers, count, origin)[has_name]] = count + np.flatnonzero(has_name)
    names = pa.concat_arrays([pa.array(np.arange(count) + 1).cast(pa.string()), given]).take(places)
    values, counts = pc.value_counts(names).flatten()
    if len(values) < count:
        twice = values[counts.to_numpy().argmax()].as_py()
        raise InputError(
            f"In {origin}, several vertices are called {twice!r:.60}, "
            "which would make one node of them. Give each its own name."
        )
    return names


def _parse_pairs(lines: pa.Array, origin: str) -> list[pa.Array]:
    one, other, weight = _extract(lines, _EDGE, "two vertices' numbers and a weight", origin)
    return [one, other, pc.if_else(pc.equal(weight, ""), "1", weight)]


def _parse_lists(lines: pa.Array, origin: str) -> list[pa.Array]:
    _extract(lines, r"^(?P<numbers>[\d\s]+)$", "a list of vertices' numbers", origin)
    fields, firsts, places = flatten_fields(pc.ascii_split_whitespace(lines))
    others = np.flatnonzero(places)
    return [fields.take(firsts[others]), fields.take(others), pa.repeat("1", len(others))]
