"""report.html: one page that loads nothing. Only its explorer needs the script."""

import base64
import hashlib
from importlib.resources import files
from typing import Any

from wdcmm_dask.report import evidence, explorer, many, nodes, tables, tree, words
from wdcmm_dask.report.atlas import Atlas
from wdcmm_dask.report.chart import Chart
from wdcmm_dask.report.findings import Findings, name_of
from wdcmm_dask.report.plots import plot
from wdcmm_dask.report.svg import as_svg
from wdcmm_dask.report.tables import as_html
from wdcmm_dask.spec.results import in_use

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; script-src 'sha256-{}'"
_NO_SAMPLE = "<p>This result holds no sample of its nodes. Run detect again to see them here.</p>"
_ASSETS = "page.css", "explorer.js"
_IN_NOTEBOOK, _LARGEST, _PATHS = 8, 50, 3


def as_page(found: Findings, atlas: Atlas) -> str:
    run = found.run
    sections = {
        "What was found, and can I trust it?": [
            _tiles(run),
            *_warnings(run),
            f"<ul>{''.join(f'<li>{as_html(line)}</li>' for line in words.verdict(run))}</ul>",
        ],
        "Where is my node, and what is in a community?": [explorer.frame(found, atlas)],
        **({"What has changed?": [tables.changes(found)]} if run["previous"] else {}),
        **_layers(found),
        **_nesting(found),
        "Why this k?": _why(found),
        "What are the communities?": _communities(found),
        **_allies(found, atlas),
        **(_groups if found.is_grouped else _nodes)(found),
    }
    body = "\n".join(f"<h2>{title}</h2>\n{''.join(parts)}" for title, parts in sections.items())
    style, script = (files(__package__).joinpath(name).read_text("utf-8") for name in _ASSETS)
    policy = _POLICY.format(base64.b64encode(hashlib.sha256(script.encode()).digest()).decode())
    paths = run["input"]["paths"]
    source = ", ".join(name_of(path, 200) for path in paths[:_PATHS])
    source += f" ({_PATHS} of the {len(paths):,} paths in run.json)" if len(paths) > _PATHS else ""
    source += f" · method {run['method']} · wdcmm-dask {run['version']}"
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>{words.headline(run)}</title>\n'
        f"<style>{style}</style></head><body>\n<h1>{words.headline(run)}</h1>"
        f"<small>{as_html(source)}</small>\n{body}\n"
        f'<script id="atlas" type="application/json">{explorer.as_json(found, atlas)}</script>\n'
        f"<script>{script}</script></body></html>\n"
    )


def _layers(found: Findings) -> dict[str, list[str]]:
    meaning = (
        "<p>A layer's lift is its weight inside the communities, over what chance would put there. "
        "The list of communities above can be sorted by the weight of each layer.</p>"
    )
    has_layers = "layers" in found.run
    return {"What did each layer count for?": [meaning, tables.layers(found)]} if has_layers else {}


def _nesting(found: Findings) -> dict[str, list[str]]:
    if found.tree is None:
        return {}
    return {"How do they nest?": [tree.levels(found), _key(found), tree.outline(found)]}


def _why(found: Findings) -> list[str]:
    """Return the reason for k, and whatever the run weighed: values of k, scales, eigenvalues."""
    run, scales = found.run, many.scales(found)
    against_k = evidence.sweep(found) if run.get("evidence") or not scales else None
    return [
        f"<p>{as_html(words.why_k(run, found.sweep['modularity'].to_pylist()))}</p>",
        _plots(against_k, evidence.spectrum(found), scales, scales and tables.scales(found)),
    ]


def _communities(found: Findings) -> list[str]:
    run = found.run
    listed = tables.communities(found, _LARGEST if found.is_grouped else run["k"])
    listed = _titled("The largest", listed) if found.is_grouped else f"<div>{listed}</div>"
    parts = [_beside(found, plot("sizes", found), listed)]
    if 0 < len(run.get("cohesive", ())) < in_use(run):
        title = "The most cohesive, of those that are not tiny"
        parts.append(_titled(title, tables.cohesive(found)))
    if not found.is_grouped and run["k"] > 1:
        parts.append(_plots(*(plot(name, found) for name in ("overlap", "block_matrix", "flow"))))
    return parts


def _nodes(found: Findings) -> dict[str, list[str]]:
    """Return the sections of a page on which each community has its own colour."""
    between = look = [_NO_SAMPLE]
    if found.sample is not None:
        between = [_key(found), _plots(f"<div>{tables.bridges(found)}</div>", nodes.shares(found))]
        charts = nodes.cone(found) if found.run["k"] > 1 else None, nodes.network(found)
        look = [_key(found), _plots(*charts)] if any(charts) else look
    return {"Who sits between them?": between, "What does it look like?": look}


def _groups(found: Findings) -> dict[str, list[str]]:
    """Return the sections of a page on which communities have the colours of their groups."""
    matrices = many.group_links(found), evidence.flow(found)
    return {
        "How do they group?": [
            "<p>Communities that link to each other form broad groups. Wherever a community's "
            "number is shown, it has its group's colour. A group's memberships are the sum of its "
            "communities' members, so a node may count more than once.</p>",
            _key(found),
            _plots(many.group_map(found), tables.groups(found), *matrices),
        ],
        "Who sits between them?": [_NO_SAMPLE if found.sample is None else tables.bridges(found)],
    }


def _key(found: Findings) -> str:
    if found.is_grouped:
        return tables.key(len(found.run["group_links"]), "group")
    return tables.key(found.run["k"], "community")


def _beside(found: Findings, chart: Chart | None, table: str) -> str:
    """A table of two sides, or with descriptions, needs the page's whole width."""
    is_wide = found.sides or "description" in found.communities.column_names
    return table + _plots(chart) if is_wide else _plots(chart, table)


def _allies(found: Findings, atlas: Atlas) -> dict[str, list[str]]:
    level = atlas.levels[-1]
    titled = {"The closest allies": level.allies, "The worst opponents": level.opponents}
    pairs = [
        _titled(title, tables.pairs(found, links))
        for title, links in titled.items()
        if len(links.weights)
    ]
    meaning = (
        "<p>A link is the sum of the weights between two communities, negative ones included.</p>"
    )
    return {"Which are allied, and which opposed?": [meaning, _plots(*pairs)]} if pairs else {}


def _titled(title: str, table: str) -> str:
    return f"<figure><h3>{title}</h3>{table}</figure>"


def as_cell(found: Findings) -> str:
    """A summary for a notebook, whose own styles it keeps."""
    run = found.run
    return (
        # These classes keep MathJax from reading a name as TeX.
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{words.headline(run)}</b><br>'
        f"{as_html(words.quality(run))}</p>{''.join(_warnings(run))}"
        f"{tables.communities(found, _IN_NOTEBOOK)}</div>"
    )


def _warnings(run: dict[str, Any]) -> list[str]:
    return [f'<p class="warning"><b>Take care.</b> {as_html(each)}</p>' for each in run["warnings"]]


def _tiles(run: dict[str, Any]) -> str:
    figures = {
        "communities": f"{in_use(run):,}",
        "modularity": f"{run['modularity']:.3f}",
        "highly pure": f"{run['pure_fraction']:.0%}",
        "highly mixed": f"{words.mixed_part(run):.0%}",
        "unassigned": f"{run['unassigned']:,}",
    }
    if run["eigenvalues"]:
        figures["solver converged"] = "yes" if run["converged"] else "no"
    tiles = (f"<div><dt>{name}</dt><dd>{value}</dd></div>" for name, value in figures.items())
    return f"<dl>{''.join(tiles)}</dl>"


def _plots(*parts: Chart | str | None) -> str:
    cells = (_figure(part) if isinstance(part, Chart) else part or "" for part in parts)
    return f'<div class="plots">{"".join(cells)}</div>\n'


def _figure(chart: Chart) -> str:
    caption = f"<figcaption>{as_html(chart.caption)}</figcaption>"
    return f"<figure><h3>{chart.title}</h3>{as_svg(chart)}{caption}</figure>"
