"""The explorer's part of the page: its data, its frame, and the JSON for `explorer.js`."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.arrow import as_arrow, as_flags, as_numpy, as_texts, in_hex
from wdcmm_dask.report.colours import PALETTE, ink_on
from wdcmm_dask.report.findings import (
    ESCAPES,
    Findings,
    format_sentence,
    name_of,
    typical_names,
)
from wdcmm_dask.report.tables import NO_TYPICAL
from wdcmm_dask.spec.results import SIDES

#: The page holds so many characters of an id or a label, and one more to show that it goes on.
_LONGEST = 200


class Level(NamedTuple):
    #: The tree's rows for the communities on the page, with the number of their `children`.
    rows: pa.Table
    #: How many communities the level has, on the page or not.
    size: int
    #: The heaviest links of each sign, in the form that the script reads.
    allies: dict[str, Any]
    opponents: dict[str, Any]


class Atlas(NamedTuple):
    #: The coarsest first.
    levels: list[Level]
    #: Rows of the memberships, the most typical first, without `shares`.
    nodes: pa.Table


def largest_rows(levels: Sequence[pa.Table], most: int) -> Iterator[pa.Table]:
    """Yield each level's `most` largest communities, among those whose parents were yielded."""
    parents = None
    for rows in levels:
        if parents is not None:
            rows = rows.filter(as_flags(np.isin(as_numpy(rows["parent"]), parents)))
        members = as_numpy(rows["members"])
        order = np.argsort(-members, kind="stable")[: np.count_nonzero(members)]
        ranks = np.arange(len(order))
        if "layer_weights" in rows.column_names:
            # The page sorts by each layer's weight, so the heaviest in each must be on it too.
            weights = as_numpy(pc.list_flatten(rows["layer_weights"])).reshape(len(rows), -1)[order]
            by_layer = np.argsort(-weights, axis=0, kind="stable").argsort(axis=0)
            ranks = np.minimum(ranks, by_layer.min(axis=1))
        order = order[np.sort(np.argsort(ranks, kind="stable")[:most])]
        rows = rows.take(as_arrow(order))
        parents = as_numpy(rows["community"])
        yield rows


def render_frame(found: Findings, atlas: Atlas) -> str:
    nodes, held = found.run["nodes"], len(atlas.nodes)
    reach = f"All {nodes:,} nodes can be found here."
    if held < nodes:
        shown, count = len(atlas.levels[-1].rows), atlas.levels[-1].size
        whose = "each community" if shown == count else f"each of {shown:,} large communities"
        reach = (
            f"Of this graph's {nodes:,} nodes, only {held:,} can be found here: the "
            f"most typical of {whose}, and the best-connected mixed ones. For any other, run "
            "<code>wdcmm explain RESULT EDGES --node ID</code>."
        )
    what = "id or label" if "label" in atlas.nodes.column_names else "id"
    return (
        f'<p id="reach">{reach}</p><noscript><p>The search needs scripts. Without them, see the '
        "tables below, or run <code>wdcmm explain</code> for one node.</p></noscript>"
        '<div id="explorer" hidden><form role="search">'
        f'<label for="search">Find a node by its {what}</label>'
        '<input id="search" type="search" autocomplete="off" spellcheck="false"></form>'
        '<p id="status" role="status"></p><div id="matches"></div>'
        '<section id="view"></section></div>'
    )


def as_json(found: Findings, atlas: Atlas) -> str:
    """Return the atlas as JSON with no `<`, so that it cannot end its script element."""
    nodes = atlas.nodes
    shares = as_numpy(pc.list_flatten(nodes["community_shares"]))
    ids = nodes["node"]
    ids = in_hex(ids) if "binary" in str(ids.type) else ids.cast(pa.string())
    long_ids = np.flatnonzero(as_numpy(pc.utf8_length(ids)) > _LONGEST)
    content: dict[str, Any] = {
        "longest": _LONGEST,
        "escapes": ESCAPES,
        "noTypical": NO_TYPICAL,
        "stamp": _digest([found.run.get(name) for name in ("lineages", "modularity", "edges")]),
        "isWhole": len(nodes) == found.run["nodes"],
        "colours": [[colour, ink_on(colour)] for colour in PALETTE],
        "layers": [each["name"] for each in found.run.get("layers", ())],
        "levels": [_encode_level(level, level is atlas.levels[-1]) for level in atlas.levels],
        "nodes": {
            "node": pc.utf8_slice_codeunits(ids, 0, _LONGEST + 1).to_pylist(),
            # A digest tells apart long ids that begin alike.
            "digests": {row: _digest(ids[row].as_py()) for row in long_ids.tolist()},
            "counts": as_numpy(pc.list_value_length(nodes["communities"])).tolist(),
            "communities": as_numpy(pc.list_flatten(nodes["communities"])).tolist(),
            "shares": _as_percents(shares),
        },
    }
    if "label" in nodes.column_names:
        labels = pc.utf8_slice_codeunits(nodes["label"], 0, _LONGEST + 1)
        content["nodes"]["label"] = labels.to_pylist()
    if found.sides:
        key, content["kinds"] = ("kind", found.kinds) if found.has_kinds else ("side", SIDES)
        places = pc.index_in(nodes[key], as_texts(content["kinds"]))
        content["nodes"]["kind"] = as_numpy(places).tolist()
    if "confidence" in nodes.column_names:
        content["nodes"]["confidence"] = _as_percents(as_numpy(nodes["confidence"], 0))
    return json.dumps(content, ensure_ascii=False, separators=(",", ":")).replace("<", "\\u003c")


def _encode_level(level: Level, is_finest: bool) -> dict[str, Any]:
    rows = level.rows
    # A result of an early release has no value in some columns.
    names = [name for name in rows.column_names if rows[name].null_count < len(rows)]
    counts = "community", "parent", "group", "members", "nodes", "children", "lineage"
    content = {name: as_numpy(rows[name]).tolist() for name in counts if name in names}
    content |= {"count": level.size, "allies": level.allies, "opponents": level.opponents}
    if "conductance" in names:
        content["conductance"] = _as_percents(as_numpy(rows["conductance"]))
    if "layer_weights" in names:
        content["layerWeights"] = rows["layer_weights"].to_pylist()
    for name in (each for each in ("description", "seed_label") if each in names):
        content[name] = [format_sentence(text or "") for text in rows[name].to_pylist()]
    # At the finest level, the script takes them from the nodes.
    if not is_finest:
        typical = rows.select([name for name in ("typical", "typical_labels") if name in names])
        content["names"] = [
            [name_of(name) for name in typical_names(row)[:3]] for row in typical.to_pylist()
        ]
    return content


def _as_percents(parts: np.ndarray) -> list[int]:
    return np.rint(100 * parts).astype(int).tolist()


def _digest(value: object) -> str:
    return hashlib.blake2b(json.dumps(value, sort_keys=True).encode(), digest_size=6).hexdigest()
