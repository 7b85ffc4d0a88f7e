"""The tables of the page, as HTML."""

from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import Any

import numpy as np

from wdcmm_dask.arrow import as_arrow
from wdcmm_dask.report import words
from wdcmm_dask.report.colours import colour_of, ink_on
from wdcmm_dask.report.findings import (
    Findings,
    format_sentence,
    format_weight,
    name_of,
    shown_name,
    typical_names,
)
from wdcmm_dask.report.node_charts import select_sample
from wdcmm_dask.spec.results import MOST_CHANGES, SIDES, in_use

#: Only nodes that have their largest share in a community can be typical of it.
NO_TYPICAL = "each is mainly in another community"
_SCALE_FIGURES = "evidence", "score", "modularity"


def list_communities(found: Findings, numbers: Any, source: str = "communities.parquet") -> str:
    """Return a table of these communities, which names the `source` of any others."""
    sides = words.member_columns(found.run)
    extras = [name for name in ("conductance", "seed_label", "description") if found.knows(name)]

    def render_cells(row: dict[str, Any]) -> Iterator[str]:
        yield _render_chip(row)
        for _, count, typical in sides:
            yield f"{row[count]:,}"
            yield _render_names(typical_names(row, typical)) if row["typical"] else NO_TYPICAL
        for name in extras:
            text = f"{row[name]:.0%}" if name == "conductance" else as_html(row[name] or "")
            yield f'<span class="{name}">{text}</span>'

    titles = (cell for title, *_ in sides for cell in (_render_name(title), "most typical"))
    rows = map(render_cells, _take_rows(found, numbers))
    note = note_cut(len(numbers), in_use(found.run), source)
    return render_table(("community", *titles, *extras), rows) + note


def list_largest(found: Findings, most: int) -> str:
    members = found.column("members")
    order = np.argsort(-members, kind="stable")
    return list_communities(found, order[: min(most, np.count_nonzero(members))])


def list_links(found: Findings, links: dict[str, Any], sign: int, most: int = 10) -> str:
    """Return a table of the heaviest of the atlas's links of one sign."""
    sources, sizes = np.repeat(np.arange(len(links["counts"])), links["counts"]), links["weights"]
    # A link may be listed from both of its ends.
    order = np.argsort(np.negative(sizes), kind="stable")[: 2 * most]
    pairs = {tuple(sorted((sources[at], links["others"][at]))): sizes[at] for at in order}
    rows = [
        (_render_summaries(found, pair, 2), format_weight(sign * size))
        for pair, size in list(pairs.items())[:most]
    ]
    note = note_cut(len(rows), links["pairs"], "links.parquet")
    return render_table(("two communities", "net weight"), rows) + note if rows else ""


def _render_summaries(found: Findings, numbers: Any, most: int) -> str:
    return "<br>".join(render_summary(row, most) for row in _take_rows(found, numbers))


def list_changes(found: Findings) -> str:
    """Return a table of the largest changes of each kind since the previous result."""
    report, members = found.run["previous"], found.column("members")
    former = {number: (size, names) for number, size, names in report.get("former", ())}
    split, merged = report.get("split", []), report.get("merged", [])
    pieces = {number for _, own in split for number in own}
    joined = {number for _, own in merged for number in own}
    kinds = {
        "split": [([whole], own) for whole, own in split],
        "merged": [(own, [whole]) for whole, own in merged],
        "new": [([], [number]) for number in report["appeared"] if number not in pieces],
        "dissolved": [([number], []) for number in report["vanished"] if number not in joined],
    }

    def size_of(change: tuple[list[int], list[int]]) -> int:
        before, after = change
        return members[after].sum() if after else former.get(before[0], [0])[0]

    def describe(before: list[int], after: list[int]) -> Iterator[str]:
        for number in before:
            size, names = former.get(number, (0, []))
            about = f", {_count_members(size)}: {_render_names(names)}" if size else ""
            yield f"Was {number}{about}"
        for row in _take_rows(found, after):
            yield f"Is now {render_summary(row, 3)}"

    rows = [
        (kind, "<br>".join(describe(*change)))
        for kind, own in kinds.items()
        for change in sorted(own, key=size_of, reverse=True)[:MOST_CHANGES]
    ]
    note = note_cut(len(rows), sum(map(len, kinds.values())), "run.json, under previous")
    counts = ", ".join(f"{len(own):,} {kind}" for kind, own in kinds.items())
    start = "began from" if report.get("warm_start") else "only took its numbers from"
    kept = 1 - report["moved_nodes"] / max(report["shared_nodes"], 1)
    return (
        f"<p>This run {start} the previous result, and {kept:.1%} of the nodes in both kept their "
        f"number. Communities: {counts}.</p>"
    ) + (render_table(("change", "before and after"), rows) + note if rows else "")


def list_groups(found: Findings) -> str:
    of, members = found.column("group"), found.column("members")
    order = np.lexsort((-members, of))
    largest = _take_rows(found, order[np.unique(of[order], return_index=True)[1]])
    rows = (
        (_render_chip(row, "group"), f"{total:,.0f}", f"{count:,}", _render_typical(row, 3))
        for row, total, count in zip(
            largest, np.bincount(of, members), np.bincount(of, members > 0).astype(int), strict=True
        )
    )
    return render_table(("group", "memberships", "communities", "typical of its largest"), rows)


def list_scales(found: Findings) -> str:
    rows = []
    for scale in found.run.get("scales", ()):
        resolution = f" at {scale['resolution']:.3g}" if scale["resolution"] else ""
        figures = (f"{scale[name]:.3f}" if name in scale else "" for name in _SCALE_FIGURES)
        cells = escape(scale["objective"] + resolution), f"{scale['k']:,}", *figures
        rows.append([f"<b>{cell}</b>" for cell in cells] if scale["chosen"] else cells)
    header = "found by", "communities", "evidence", "score", "modularity before sharing"
    return render_table(header, rows)


def list_bridges(found: Findings) -> str:
    if found.sample is None:
        return "<p>This result holds no sample of its nodes. Run detect again to see them.</p>"

    def render_cells(row: dict[str, Any]) -> Iterator[str]:
        role = f" ({_render_name(row.get('kind', row['side']))})" if "side" in row else ""
        yield _render_name(shown_name(row)) + role
        yield format_weight(row["strength"])
        listed = zip(row["communities"], row["community_shares"], strict=True)
        pairs = sorted(enumerate(row["shares"]) if row["shares"] else listed, key=lambda p: -p[1])
        shares = dict(pair for pair in pairs if pair[1] >= 0.05)
        yield " ".join(
            f'<span class="share">{_render_chip(each)} {shares[each["community"]]:.0%}</span>'
            for each in _take_rows(found, list(shares))
        )

    if not (rows := sorted(select_sample(found, "bridge"), key=lambda row: -row["strength"])):
        return "<p>No node is highly mixed: each has over 70% in one community.</p>"
    header = "best-connected mixed nodes", "edge weight", "shares of 5% or more"
    mixed = round(words.mixed_fraction(found.run) * found.run["nodes"])
    note = note_cut(len(rows), mixed, "memberships/")
    return render_table(header, map(render_cells, rows)) + note


def _take_rows(found: Findings, numbers: Any) -> list[dict[str, Any]]:
    rows = found.communities.take(as_arrow(np.array(numbers, np.int64)))
    return (rows if found.is_grouped else rows.drop_columns("group")).to_pylist()


def render_table(header: Sequence[str], rows: Iterable[Iterable[str]]) -> str:
    head = "".join(f"<th>{name}</th>" for name in header)
    body = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows)
    return f'<div class="rows" tabindex="0"><table><tr>{head}</tr>{body}</table></div>'


def note_cut(shown: int, total: int, source: str) -> str:
    """Return the note under a list that is cut: how many there are, and where the rest is."""
    note = f'<p class="cut"><small>{shown:,} of {total:,}. All are in {source}.</small></p>'
    return note if shown < total else ""


def render_summary(row: dict[str, Any], most: int) -> str:
    """Return a community's number, as a link into the explorer; its size; and `most` names."""
    chip = _render_chip(row)
    chip = f'<a href="#community={row["lineage"]}">{chip}</a>' if row.get("lineage") else chip
    return f"{chip} {_count_members(row['members'])}: {_render_typical(row, most)}"


def _count_members(members: int) -> str:
    return "1 member" if members == 1 else f"{members:,} members"


def as_html(text: str) -> str:
    return escape(format_sentence(text))


def _render_chip(row: dict[str, Any], column: str = "community") -> str:
    """Return a community's number in its colour, or in its group's if the row names one."""
    colour = colour_of(row.get("group", row["community"]))
    style = f"background:{colour};color:{ink_on(colour)};padding:0 .45em;border-radius:.7em"
    return f'<span style="{style};white-space:nowrap">{row[column]}</span>'


def _render_typical(row: dict[str, Any], most: int) -> str:
    """Return the names of a community's most typical members."""
    if not row["typical"]:
        return NO_TYPICAL
    if "typical_sources" not in row:
        return _render_names(typical_names(row), most)
    return " → ".join(
        _render_names(typical_names(row, f"typical_{side}s"), max(most - 2, 1)) for side in SIDES
    )


def _render_names(nodes: Sequence[object], most: int = 5) -> str:
    return ", ".join(map(_render_name, nodes[:most]))


def _render_name(node: object) -> str:
    return f"<bdi>{escape(name_of(node))}</bdi>"
