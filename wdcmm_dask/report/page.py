"""report.html: one page that loads nothing. Only its explorer needs the script."""

import base64
import hashlib
from html import escape
from importlib.resources import files
from typing import Any

from wdcmm_dask.report import explorer, tables, tree, words
from wdcmm_dask.report.atlas import Atlas
from wdcmm_dask.report.chart import Chart
from wdcmm_dask.report.findings import Findings, printable
from wdcmm_dask.report.plots import plot
from wdcmm_dask.report.svg import as_svg
from wdcmm_dask.spec.results import in_use, is_many

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; script-src 'sha256-{}'"
_NO_SAMPLE = "<p>This result holds no sample of its nodes. Run detect again to see them here.</p>"
_ASSETS = "page.css", "explorer.js"
_IN_NOTEBOOK, _LARGEST = 8, 50


def as_page(found: Findings, atlas: Atlas) -> str:
    run = found.run
    sections = {
        "What was found, and can I trust it?": [
            _tiles(run),
            *_warnings(run),
            f"<ul>{''.join(f'<li>{_text(line)}</li>' for line in words.verdict(run))}</ul>",
        ],
        "Where is my node, and what is in a community?": [explorer.frame(found, atlas)],
        **({"What has changed?": [tables.changes(found)]} if run["previous"] else {}),
        **(_for_many if is_many(found.run) else _for_few)(found, atlas),
    }
    body = "\n".join(f"<h2>{title}</h2>\n{''.join(parts)}" for title, parts in sections.items())
    style, script = (files(__package__).joinpath(name).read_text("utf-8") for name in _ASSETS)
    policy = _POLICY.format(base64.b64encode(hashlib.sha256(script.encode()).digest()).decode())
    paths = ", ".join(run["input"]["paths"])
    source = f"{paths:.300} · method {run['method']} · wdcmm-dask {run['version']}"
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>{words.headline(run)}</title>\n'
        f"<style>{style}</style></head><body>\n<h1>{words.headline(run)}</h1>"
        f"<small>{_text(source)}</small>\n{body}\n"
        f'<script id="atlas" type="application/json">{explorer.as_json(atlas)}</script>\n'
        f"<script>{script}</script></body></html>\n"
    )


def _for_few(found: Findings, atlas: Atlas) -> dict[str, list[str]]:
    def plots(*parts: str) -> str:
        return _plots(*(plot(part, found) for part in parts))

    has_sample, key = found.sample is not None, tables.key(found.run["k"], "community")
    return {
        "Why this k?": [_why(found), plots("sweep", "spectrum")],
        "What are the communities?": [
            _beside(found, plot("sizes", found), tables.communities(found, found.run["k"])),
            plots("overlap", "block_matrix", "flow"),
        ],
        **_allies(found, atlas),
        "Who sits between them?": [
            key + _plots(tables.bridges(found), plot("shares", found)) if has_sample else _NO_SAMPLE
        ],
        "What does it look like?": [key + plots("cone", "network") if has_sample else _NO_SAMPLE],
    }


def _for_many(found: Findings, atlas: Atlas) -> dict[str, list[str]]:
    largest = _titled("The largest", tables.communities(found, _LARGEST))
    key = tables.key(len(found.run["group_links"]), "group")
    nesting = [] if found.tree is None else [tree.levels(found), key, tree.outline(found)]
    return {
        **({"How do they nest?": nesting} if nesting else {}),
        "Why this scale?": [_why(found), _plots(plot("sweep", found), tables.scales(found))],
        "What are the communities?": [
            _beside(found, plot("sizes", found), largest),
            _titled("The most cohesive, of those that are not tiny", tables.cohesive(found)),
        ],
        **_allies(found, atlas),
        "How do they group?": [
            "<p>Communities that link to each other form broad groups. Wherever a community's "
            "number is shown, it has its group's colour.</p>",
            key,
            _plots(
                plot("network", found),
                tables.groups(found),
                plot("block_matrix", found),
                plot("flow", found),
            ),
        ],
        "Who sits between them?": [_NO_SAMPLE if found.sample is None else tables.bridges(found)],
    }


def _beside(found: Findings, chart: Chart | None, table: str) -> str:
    """A table of two sides, or with descriptions, needs the page's whole width."""
    is_wide = found.sides or "description" in found.communities.column_names
    return table + _plots(chart) if is_wide else _plots(chart, table)


def _allies(found: Findings, atlas: Atlas) -> dict[str, list[str]]:
    level = atlas.levels[-1]
    titled = {"The closest allies": level.allies, "The worst opponents": level.opponents}
    pairs = [
        _titled(title, tables.pairs(found, ties))
        for title, ties in titled.items()
        if len(ties.weights)
    ]
    meaning = (
        "<p>A link is the sum of the weights between two communities, negative ones included.</p>"
    )
    return {"Which are allied, and which opposed?": [meaning, _plots(*pairs)]} if pairs else {}


def _why(found: Findings) -> str:
    return f"<p>{_text(words.why_k(found.run, found.sweep['modularity'].to_pylist()))}</p>"


def _titled(title: str, table: str) -> str:
    return f"<figure><h3>{title}</h3>{table}</figure>"


def as_cell(found: Findings) -> str:
    """A summary for a notebook, whose own styles it keeps."""
    run = found.run
    more = f"<p>and {run['k'] - _IN_NOTEBOOK:,} more</p>" if run["k"] > _IN_NOTEBOOK else ""
    return (
        # These classes keep MathJax from reading a name as TeX.
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{words.headline(run)}</b><br>'
        f"{_text(words.quality(run))}</p>{''.join(_warnings(run))}"
        f"{tables.communities(found, _IN_NOTEBOOK)}{more}</div>"
    )


def _text(value: object) -> str:
    return escape(printable(value))


def _warnings(run: dict[str, Any]) -> list[str]:
    return [
        *(f'<p class="warning"><b>Take care.</b> {_text(each)}</p>' for each in run["warnings"]),
        *(f'<p class="advice"><b>Tip.</b> {_text(each)}</p>' for each in run.get("advice", ())),
    ]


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
    caption = f"<figcaption>{_text(chart.caption)}</figcaption>"
    return f"<figure><h3>{chart.title}</h3>{as_svg(chart)}{caption}</figure>"
