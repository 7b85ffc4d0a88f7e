"""The explorer's part of the page: its frame, and the atlas as JSON for `explorer.js`."""

import json
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.arrow import as_numpy, as_texts, in_hex
from wdcmm_dask.report.atlas import ALL_NODES, Atlas, Level, Ties
from wdcmm_dask.report.colours import PALETTE, ink_on
from wdcmm_dask.report.findings import Findings, name_of, typical_names
from wdcmm_dask.spec.results import SIDES

#: Of an id or a label, in characters. A search is cut off there too.
_LONGEST = 200


def frame(found: Findings, atlas: Atlas) -> str:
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
        '<p id="status" role="status"></p><ul id="matches"></ul><section id="view"></section></div>'
    )


def as_json(found: Findings, atlas: Atlas) -> str:
    """It holds no `<`, and so cannot end its script element."""
    nodes = atlas.nodes
    shares = as_numpy(pc.list_flatten(nodes["community_shares"]))
    content: dict[str, Any] = {
        "longest": _LONGEST,
        "colours": [[colour, ink_on(colour)] for colour in PALETTE],
        "hasGroups": atlas.has_groups,
        "layers": [name_of(each["name"]) for each in found.run.get("layers", ())],
        "levels": [_level(level, level is atlas.levels[-1]) for level in atlas.levels],
        "nodes": {
            **{
                name: _texts(nodes[name])
                for name in ("node", "label")
                if name in nodes.column_names
            },
            "counts": as_numpy(pc.list_value_length(nodes["communities"])).tolist(),
            "communities": as_numpy(pc.list_flatten(nodes["communities"])).tolist(),
            "shares": _percents(shares),
        },
    }
    if found.sides:
        key, content["kinds"] = ("kind", found.kinds) if found.has_kinds else ("side", SIDES)
        places = pc.index_in(nodes[key], as_texts(content["kinds"]))
        content["nodes"]["kind"] = as_numpy(places).tolist()
    if "confidence" in nodes.column_names:
        content["nodes"]["confidence"] = _percents(as_numpy(nodes["confidence"], 0))
    return json.dumps(content, ensure_ascii=False, separators=(",", ":")).replace("<", "\\u003c")


def _level(level: Level, is_finest: bool) -> dict[str, Any]:
    rows = level.rows
    unknown = [
        n for n in ("lineage", "conductance") if n in rows.column_names and rows[n].null_count
    ]
    names = [name for name in rows.column_names if name not in unknown]
    counts = "community", "parent", "group", "members", "lineage"
    content: dict[str, Any] = {
        name: as_numpy(rows[name]).tolist() for name in counts if name in names
    }
    content |= {
        "count": level.count,
        "allies": _ties(level.allies),
        "opponents": _ties(level.opponents),
    }
    if "conductance" in names:
        content["conductance"] = _percents(as_numpy(rows["conductance"]))
    if "layer_weights" in names:
        content["layerWeights"] = rows["layer_weights"].to_pylist()
    if "description" in names:
        content["description"] = rows["description"].to_pylist()
    # At the finest level, the script takes them from the nodes.
    if "typical" in names and not is_finest:
        typical = rows.select([name for name in ("typical", "typical_labels") if name in names])
        content["names"] = [
            ", ".join(map(name_of, typical_names(row)[:3])) for row in typical.to_pylist()
        ]
    return content


def _ties(ties: Ties) -> dict[str, list[Any]]:
    """Weights have three digits, and whole ones no decimal point."""
    sizes, places = np.unique(np.abs(ties.weights), return_inverse=True)
    rounded = [float(f"{size:.3g}") for size in sizes.tolist()]
    short = np.array(
        [int(size) if size % 1 == 0 and size < 1e15 else size for size in rounded], object
    )
    counts = np.bincount(ties.communities)
    return {
        "counts": counts.tolist(),
        "others": ties.others.tolist(),
        "weights": short[places].tolist(),
    }


def _percents(parts: np.ndarray) -> list[int]:
    return np.rint(100 * parts).astype(int).tolist()


def _texts(column: pa.ChunkedArray) -> list[str | None]:
    texts = in_hex(column) if "binary" in str(column.type) else column.cast(pa.string())
    return pc.utf8_slice_codeunits(texts, 0, _LONGEST).to_pylist()
