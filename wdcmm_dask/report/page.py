"""The page report.html, which loads nothing else. Only its explorer needs the script."""

import base64
import hashlib
from importlib.resources import files
from typing import Any

from wdcmm_dask.report import (
    community_charts,
    explorer,
    group_charts,
    node_charts,
    tables,
    tree,
    words,
)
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
            _render_tiles(run),
            *_render_warnings(run),
            f"<ul>{''.join(f'<li>{as_html(line)}</li>' for line in words.describe_run(run))}</ul>",
        ],
        "Where is my node, and what is in a community?": [explorer.render_frame(found, atlas)],
        **({"What has changed?": [tables.list_changes(found)]} if run["previous"] else {}),
        **_render_layers(found),
        **_render_levels(found),
        "Why this k?": _render_choice_of_k(found),
        "What are the communities?": _render_communities(found),
        **_render_links(found, atlas),
        **(_render_groups(found) if found.is_grouped else _render_nodes(found)),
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


def _render_layers(found: Findings) -> dict[str, list[str]]:
    meaning = (
        "<p>A layer's lift is its weight inside the communities, over what chance would put there. "
        "The list of communities above can be sorted by the weight of each layer.</p>"
    )
    has_layers = "layers" in found.run
    return (
        {"What did each layer count for?": [meaning, tables.list_layers(found)]}
        if has_layers
        else {}
    )


def _render_levels(found: Findings) -> dict[str, list[str]]:
    if found.tree is None:
        return {}
    return {
        "How do they nest?": [tree.list_levels(found), _render_key(found), tree.render_tree(found)]
    }


def _render_choice_of_k(found: Findings) -> list[str]:
    """Return the reason for k, and whatever the run weighed: values of k, scales, eigenvalues."""
    run, scales = found.run, group_charts.plot_scales(found)
    against_k = community_charts.plot_sweep(found) if run.get("evidence") or not scales else None
    return [
        f"<p>{as_html(words.explain_k(run, found.sweep['modularity'].to_pylist()))}</p>",
        _render_grid(
            against_k,
            community_charts.plot_spectrum(found),
            scales,
            scales and tables.list_scales(found),
        ),
    ]


def _render_communities(found: Findings) -> list[str]:
    run = found.run
    listed = tables.list_communities(found, _LARGEST if found.is_grouped else run["k"])
    listed = _add_title("The largest", listed) if found.is_grouped else f"<div>{listed}</div>"
    # A table of two sides, or with descriptions, needs the page's whole width.
    is_wide = found.sides or "description" in found.communities.column_names
    sizes = plot("sizes", found)
    parts = [listed + _render_grid(sizes) if is_wide else _render_grid(sizes, listed)]
    if 0 < len(run.get("cohesive", ())) < in_use(run):
        title = "The most cohesive, of those that are not tiny"
        parts.append(_add_title(title, tables.list_cohesive(found)))
    if not found.is_grouped and run["k"] > 1:
        parts.append(
            _render_grid(*(plot(name, found) for name in ("overlap", "block_matrix", "flow")))
        )
    return parts


def _render_nodes(found: Findings) -> dict[str, list[str]]:
    """Return the sections of a page on which each community has its own colour."""
    between = look = [_NO_SAMPLE]
    if found.sample is not None:
        between = [
            _render_key(found),
            _render_grid(
                f"<div>{tables.list_bridges(found)}</div>", node_charts.plot_shares(found)
            ),
        ]
        charts = (
            node_charts.plot_cone(found) if found.run["k"] > 1 else None,
            node_charts.plot_network(found),
        )
        look = [_render_key(found), _render_grid(*charts)] if any(charts) else look
    return {"Who sits between them?": between, "What does it look like?": look}


def _render_groups(found: Findings) -> dict[str, list[str]]:
    """Return the sections of a page on which communities have the colours of their groups."""
    matrices = group_charts.plot_group_links(found), community_charts.plot_flow(found)
    return {
        "How do they group?": [
            "<p>Communities that link to each other form broad groups. Wherever a community's "
            "number is shown, it has its group's colour. A group's memberships are the sum of its "
            "communities' members, so a node may count more than once.</p>",
            _render_key(found),
            _render_grid(group_charts.plot_group_map(found), tables.list_groups(found), *matrices),
        ],
        "Who sits between them?": [
            _NO_SAMPLE if found.sample is None else tables.list_bridges(found)
        ],
    }


def _render_key(found: Findings) -> str:
    if found.is_grouped:
        return tables.render_key(len(found.run["group_links"]), "group")
    return tables.render_key(found.run["k"], "community")


def _render_links(found: Findings, atlas: Atlas) -> dict[str, list[str]]:
    level = atlas.levels[-1]
    titled = {"The closest allies": level.allies, "The worst opponents": level.opponents}
    pairs = [
        _add_title(title, tables.list_links(found, links))
        for title, links in titled.items()
        if len(links.weights)
    ]
    meaning = (
        "<p>A link is the sum of the weights between two communities, negative ones included.</p>"
    )
    return (
        {"Which are allied, and which opposed?": [meaning, _render_grid(*pairs)]} if pairs else {}
    )


def _add_title(title: str, table: str) -> str:
    return f"<figure><h3>{title}</h3>{table}</figure>"


def as_cell(found: Findings) -> str:
    """Return a summary as HTML for a notebook, with no style sheet of its own."""
    run = found.run
    return (
        # These classes keep MathJax from reading a name as TeX.
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{words.headline(run)}</b><br>'
        f"{as_html(words.describe_quality(run))}</p>{''.join(_render_warnings(run))}"
        f"{tables.list_communities(found, _IN_NOTEBOOK)}</div>"
    )


def _render_warnings(run: dict[str, Any]) -> list[str]:
    return [f'<p class="warning"><b>Take care.</b> {as_html(each)}</p>' for each in run["warnings"]]


def _render_tiles(run: dict[str, Any]) -> str:
    figures = {
        "communities": f"{in_use(run):,}",
        "modularity": f"{run['modularity']:.3f}",
        "highly pure": f"{run['pure_fraction']:.0%}",
        "highly mixed": f"{words.mixed_fraction(run):.0%}",
        "unassigned": f"{run['unassigned']:,}",
    }
    if run["eigenvalues"]:
        figures["solver converged"] = "yes" if run["converged"] else "no"
    tiles = (f"<div><dt>{name}</dt><dd>{value}</dd></div>" for name, value in figures.items())
    return f"<dl>{''.join(tiles)}</dl>"


def _render_grid(*parts: Chart | str | None) -> str:
    cells = (_render_chart(part) if isinstance(part, Chart) else part or "" for part in parts)
    return f'<div class="plots">{"".join(cells)}</div>\n'


def _render_chart(chart: Chart) -> str:
    caption = f"<figcaption>{as_html(chart.caption)}</figcaption>"
    return f"<figure><h3>{chart.title}</h3>{as_svg(chart)}{caption}</figure>"
