"""The explorer's part of the page: its frame, and the atlas as JSON for `explorer.js`."""

import hashlib
import json
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.arrow import as_numpy, as_texts, in_hex
from wdcmm_dask.report.atlas import ALL_NODES, Atlas, Level, Links
from wdcmm_dask.report.colours import PALETTE, ink_on
from wdcmm_dask.report.findings import (
    ESCAPES,
    Findings,
    format_sentence,
    format_weight,
    name_of,
    typical_names,
)
from wdcmm_dask.report.tables import NO_TYPICAL
from wdcmm_dask.spec.results import SIDES

#: The page holds so many characters of an id or a label, and one more to show that it goes on.
_LONGEST = 200


def render_frame(found: Findings, atlas: Atlas) -> str:
    nodes, held = found.run["nodes"], len(atlas.nodes)
    reach = f"All {nodes:,} nodes can be found here."
    if held < nodes:
        shown, count = len(atlas.levels[-1].rows), atlas.levels[-1].count
        whose = "each community" if shown == count else f"each of {shown:,} large communities"
        reach = (
            f"This graph has over {ALL_NODES:,} nodes, so only {held:,} can be found here: the "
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
        "hasGroups": atlas.has_groups,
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
    unknown = [
        n for n in ("lineage", "conductance") if n in rows.column_names and rows[n].null_count
    ]
    names = [name for name in rows.column_names if name not in unknown]
    counts = "community", "parent", "group", "members", "nodes", "children", "lineage"
    content: dict[str, Any] = {
        name: as_numpy(rows[name]).tolist() for name in counts if name in names
    }
    content |= {
        "count": level.count,
        "allies": _encode_links(level.allies),
        "opponents": _encode_links(level.opponents),
    }
    if "conductance" in names:
        content["conductance"] = _as_percents(as_numpy(rows["conductance"]))
    if "layer_weights" in names:
        content["layerWeights"] = rows["layer_weights"].to_pylist()
    for name in (each for each in ("description", "seed_label") if each in names):
        content[name] = [format_sentence(text or "") for text in rows[name].to_pylist()]
    # At the finest level, the script takes them from the nodes.
    if "typical" in names and not is_finest:
        typical = rows.select([name for name in ("typical", "typical_labels") if name in names])
        content["names"] = [
            [name_of(name) for name in typical_names(row)[:3]] for row in typical.to_pylist()
        ]
    return content


def _encode_links(links: Links) -> dict[str, list[Any]]:
    """Return the links as lists, with the sizes of their weights as the page prints them."""
    sizes, places = np.unique(np.abs(links.weights), return_inverse=True)
    short = [json.loads(format_weight(size).replace(",", "")) for size in sizes.tolist()]
    return {
        "counts": np.bincount(links.communities).tolist(),
        "totals": np.trim_zeros(links.totals, "b").tolist(),
        "others": links.others.tolist(),
        "weights": np.array(short, object)[places].tolist(),
    }


def _as_percents(parts: np.ndarray) -> list[int]:
    return np.rint(100 * parts).astype(int).tolist()


def _digest(value: object) -> str:
    return hashlib.blake2b(json.dumps(value, sort_keys=True).encode(), digest_size=6).hexdigest()
