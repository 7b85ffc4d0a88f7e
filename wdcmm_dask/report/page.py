"""report.html: one page with no script, which loads nothing."""

from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from typing import Any

from wdcmm_dask.report import evidence, nodes, words
from wdcmm_dask.report.chart import Chart
from wdcmm_dask.report.colours import colour_of, ink_on
from wdcmm_dask.report.findings import Findings, name_of, printable
from wdcmm_dask.report.svg import as_svg

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_NO_SAMPLE = "<p>This result holds no sample of its nodes. Run detect again to see them here.</p>"
_IN_NOTEBOOK = 8


def as_page(found: Findings) -> str:
    run, has_sample = found.run, found.sample is not None
    sections = {
        "What was found, and can I trust it?": [
            _tiles(run),
            *_warnings(run),
            f"<ul>{''.join(f'<li>{_text(line)}</li>' for line in words.verdict(run))}</ul>",
        ],
        "Why this k?": [
            f"<p>{_text(words.why_k(run, found.sweep['modularity'].to_pylist()))}</p>",
            _plots(evidence.sweep(found), evidence.spectrum(found)),
        ],
        "What are the communities?": [
            _plots(evidence.sizes(found), _communities(found, run["k"])),
            _plots(evidence.overlap(found), evidence.block_matrix(found)),
        ],
        "Who sits between them?": [
            _plots(_bridges(found), nodes.shares(found)) if has_sample else _NO_SAMPLE
        ],
        "What does it look like?": [
            _plots(nodes.cone(found), nodes.network(found)) if has_sample else _NO_SAMPLE
        ],
    }
    body = "\n".join(f"<h2>{title}</h2>\n{''.join(parts)}" for title, parts in sections.items())
    style = files(__package__).joinpath("page.css").read_text("utf-8")
    paths = ", ".join(run["input"]["paths"])
    source = f"{paths:.300} · method {run['method']} · wdcmm-dask {run['version']}"
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>{words.headline(run)}</title>\n'
        f"<style>{style}</style></head><body>\n<h1>{words.headline(run)}</h1>"
        f"<small>{_text(source)}</small>\n{body}\n</body></html>\n"
    )


def as_cell(found: Findings) -> str:
    """A summary for a notebook, whose own styles it keeps."""
    run = found.run
    more = f"<p>and {run['k'] - _IN_NOTEBOOK} more</p>" if run["k"] > _IN_NOTEBOOK else ""
    return (
        # These classes keep MathJax from reading a name as TeX.
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{words.headline(run)}</b><br>'
        f"{_text(words.quality(run))}</p>{''.join(_warnings(run))}"
        f"{_communities(found, _IN_NOTEBOOK)}{more}</div>"
    )


def _text(value: object) -> str:
    return escape(printable(value))


def _warnings(run: dict[str, Any]) -> list[str]:
    return [f'<p class="warning"><b>Take care.</b> {_text(each)}</p>' for each in run["warnings"]]


def _tiles(run: dict[str, Any]) -> str:
    figures = {
        "communities": run["k"],
        "modularity": f"{run['modularity']:.3f}",
        "highly pure": f"{run['pure_fraction']:.0%}",
        "highly mixed": f"{run['mixed_fraction']:.0%}",
        "unassigned": f"{run['unassigned']:,}",
        "solver converged": "yes" if run["converged"] else "no",
    }
    tiles = (f"<div><dt>{name}</dt><dd>{value}</dd></div>" for name, value in figures.items())
    return f"<dl>{''.join(tiles)}</dl>"


def _plots(*parts: Chart | str | None) -> str:
    cells = (_figure(part) if isinstance(part, Chart) else part or "" for part in parts)
    return f'<div class="plots">{"".join(cells)}</div>\n'


def _figure(chart: Chart) -> str:
    caption = f"<figcaption>{_text(chart.caption)}</figcaption>"
    return f"<figure><h3>{chart.title}</h3>{as_svg(chart)}{caption}</figure>"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    head = "".join(f"<th>{name}</th>" for name in header)
    body = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows)
    return f'<div class="rows" tabindex="0"><table><tr>{head}</tr>{body}</table></div>'


def _chip(community: int) -> str:
    colour = colour_of(community)
    style = f"background:{colour};color:{ink_on(colour)};padding:0 .45em;border-radius:.7em"
    return f'<span style="{style};white-space:nowrap">{community}</span>'


def _name(node: object) -> str:
    return f"<bdi>{escape(name_of(node))}</bdi>"


def _communities(found: Findings, most: int) -> str:
    rows = (
        (_chip(row["community"]), f"{row['members']:,}", ", ".join(map(_name, row["typical"][:5])))
        for row in found.communities.slice(0, most).to_pylist()
    )
    return _table(("community", "members", "most typical nodes"), rows)


def _bridges(found: Findings) -> str:
    def largest(shares: list[float]) -> str:
        order = sorted(range(len(shares)), key=lambda c: -shares[c])[:4]
        shown = (c for c in order if shares[c] >= 0.05 or c == order[0])
        return " ".join(f'<span class="share">{_chip(c)} {shares[c]:.0%}</span>' for c in shown)

    rows = sorted(nodes.sampled(found, "bridge"), key=lambda row: -row["strength"])
    if not rows:
        return "<p>No node is highly mixed: each has over 70% in one community.</p>"
    return _table(
        ("best-connected mixed nodes", "edge weight", "largest shares"),
        ((_name(row["node"]), f"{row['strength']:,.6g}", largest(row["shares"])) for row in rows),
    )
