"""The page report.html, which loads nothing else. Only its explorer needs the script."""

import base64
import hashlib
from importlib.resources import files
from typing import Any

from wdcmm_dask.report import community_charts, node_charts, selection_charts, tables, words
from wdcmm_dask.report.chart import Chart
from wdcmm_dask.report.explorer import Atlas, as_json, render_frame
from wdcmm_dask.report.findings import Findings, name_of
from wdcmm_dask.report.svg import as_svg
from wdcmm_dask.report.tables import as_html
from wdcmm_dask.report.tree import render_tree
from wdcmm_dask.spec.results import in_use

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; script-src 'sha256-{}'"
_ASSETS = "page.css", "explorer.js"
_IN_NOTEBOOK, _LARGEST, _PATHS = 8, 50, 3
_GROUPS = (
    "<p>Communities that link to each other form broad groups. Wherever a community's number is "
    "shown, it has its group's colour. A group's memberships are the sum of its communities' "
    "members, so a node may count more than once.</p>"
)
_LINKS = "<p>A link is the sum of the weights between two communities, negative ones included.</p>"


def as_page(found: Findings, atlas: Atlas) -> str:
    run = found.run
    # A colour stands either for a community, or for a group.
    shares = None if found.is_grouped else node_charts.plot_shares(found)
    sections = {
        "What was found, and can I trust it?": _render_overview(run),
        "Where is my node, and what is in a community?": render_frame(found, atlas),
        "What has changed?": tables.list_changes(found) if run["previous"] else "",
        "How do they nest?": render_tree(atlas.levels) if "levels" in run else "",
        "Why this k?": _render_choice_of_k(found),
        "What are the communities?": _render_communities(found),
        "Which are allied, and which opposed?": _render_links(found, atlas),
        "Who sits between them?": _render_grid(f"<div>{tables.list_bridges(found)}</div>", shares),
        "What does it look like?": _render_pictures(found),
    }
    body = "\n".join(f"<h2>{title}</h2>\n{text}" for title, text in sections.items() if text)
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
        f'<script id="atlas" type="application/json">{as_json(found, atlas)}</script>\n'
        f"<script>{script}</script></body></html>\n"
    )


def as_cell(found: Findings) -> str:
    """Return a summary as HTML for a notebook, with no style sheet of its own."""
    run = found.run
    return (
        # These classes keep MathJax from reading a name as TeX.
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{words.headline(run)}</b><br>'
        f"{as_html(words.describe_quality(run))}</p>{_render_warnings(run)}"
        f"{tables.list_largest(found, _IN_NOTEBOOK)}</div>"
    )


def _render_overview(run: dict[str, Any]) -> str:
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
    items = (f"<li>{as_html(line)}</li>" for line in words.describe_run(run))
    return f"<dl>{''.join(tiles)}</dl>{_render_warnings(run)}<ul>{''.join(items)}</ul>"


def _render_warnings(run: dict[str, Any]) -> str:
    texts = map(as_html, run["warnings"])
    return "".join(f'<p class="warning"><b>Take care.</b> {text}</p>' for text in texts)


def _render_choice_of_k(found: Findings) -> str:
    """Return the reason for k, and whatever the run weighed: values of k, scales, eigenvalues."""
    reason = words.explain_k(found.run, found.sweep["modularity"].to_pylist())
    scales = selection_charts.plot_scales(found)
    has_sweep = found.run.get("evidence") or not scales
    return f"<p>{as_html(reason)}</p>" + _render_grid(
        selection_charts.plot_against_k(found) if has_sweep else None,
        selection_charts.plot_spectrum(found),
        scales,
        tables.list_scales(found) if scales else None,
    )


def _render_communities(found: Findings) -> str:
    run = found.run
    largest = tables.list_largest(found, _LARGEST if found.is_grouped else run["k"])
    text = _add_title("The largest", largest)
    cohesive = [number for number, _ in sorted(run.get("cohesive", ()), key=lambda pair: -pair[1])]
    if 0 < len(cohesive) < in_use(run):
        table = tables.list_communities(found, cohesive, "communities.parquet, by conductance")
        text += _add_title("The most cohesive, of those that are not tiny", table)
    plots = community_charts.plot_overlap, community_charts.plot_block_matrix
    matrices = [plot(found) for plot in (*plots, community_charts.plot_flow) if run["k"] > 1]
    return text + _render_grid(community_charts.plot_sizes(found), *matrices)


def _render_links(found: Findings, atlas: Atlas) -> str:
    finest = atlas.levels[-1]
    allies = _add_title("The closest allies", tables.list_links(found, finest.allies, 1))
    opponents = _add_title("The worst opponents", tables.list_links(found, finest.opponents, -1))
    return _LINKS + _render_grid(allies, opponents) if allies or opponents else ""


def _render_pictures(found: Findings) -> str:
    network = node_charts.plot_network(found)
    if found.is_grouped:
        return _GROUPS + _render_grid(network, tables.list_groups(found))
    return _render_grid(node_charts.plot_cone(found) if found.run["k"] > 1 else None, network)


def _add_title(title: str, content: str) -> str:
    return f"<figure><h3>{title}</h3>{content}</figure>" if content else ""


def _render_grid(*parts: Chart | str | None) -> str:
    cells = "".join(_render_chart(p) if isinstance(p, Chart) else p for p in parts if p)
    return f'<div class="plots">{cells}</div>\n' if cells else ""


def _render_chart(chart: Chart) -> str:
    caption = f"<figcaption>{as_html(chart.caption)}</figcaption>"
    return _add_title(chart.title, as_svg(chart) + caption)
