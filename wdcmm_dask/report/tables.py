"""The tables of the page, as HTML."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from html import escape
from typing import Any

import numpy as np

from wdcmm_dask.arrow import as_arrow
from wdcmm_dask.report import words
from wdcmm_dask.report.atlas import Links
from wdcmm_dask.report.colours import PALETTE, colour_of, ink_on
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
#: The columns that the table of communities shows if the result has them.
_EXTRAS: dict[str, Callable[[Any], str]] = {
    "conductance": "{:.0%}".format,
    **dict.fromkeys(
        ("seed_label", "description"),
        lambda text: f'<span class="text">{as_html(text or "")}</span>',
    ),
}


def list_communities(found: Findings, most: int) -> str:
    """Return a table of the first communities or, if they are drawn by group, of the largest."""
    numbers = np.arange(len(found.communities))
    if found.is_grouped:
        numbers = np.argsort(-found.column("members"), kind="stable")
    numbers = numbers[found.column("members")[numbers] > 0]
    lists = words.member_columns(found.run)
    extras = {name: show for name, show in _EXTRAS.items() if found.knows(name)}

    def render_cells(row: dict[str, Any]) -> Iterator[str]:
        yield render_chip(row)
        for _, count, typical in lists:
            yield f"{row[count]:,}"
            yield _render_names(typical_names(row, typical)) if row["typical"] else NO_TYPICAL
        yield from (show(row[name]) for name, show in extras.items())

    rows = map(render_cells, _take_rows(found, numbers[:most]))
    titles = (cell for title, *_ in lists for cell in (_render_name(title), "most typical"))
    note = note_cut(most, len(numbers), "communities.parquet")
    return render_table(("community", *titles, *extras), rows) + note


def list_links(found: Findings, links: Links, most: int = 10) -> str:
    """Return a table of the heaviest links of one sign."""
    rows, seen = [], set()
    for at in np.argsort(-np.abs(links.weights), kind="stable")[: 2 * most].tolist():
        if (pair := tuple(sorted((links.communities[at], links.others[at])))) not in seen:
            seen.add(pair)
            both = "<br>".join(
                f"{render_chip(row)} {render_typical(row, 2)}" for row in _take_rows(found, pair)
            )
            rows.append((both, format_weight(links.weights[at])))
    note = note_cut(most, links.pairs, "links.parquet")
    return render_table(("two communities", "net weight"), rows[:most]) + note


def render_key(count: int, name: str) -> str:
    """Return the key to the colours of the communities, or of the groups."""
    chips = " ".join(map(_render_number, range(min(count, len(PALETTE)))))
    again = f"; from {len(PALETTE)} on they come again" if count > len(PALETTE) else ""
    return f'<p class="key"><small>The colour of each {name}{again}:</small> {chips}</p>'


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


def list_cohesive(found: Findings) -> str:
    parts = dict(sorted(found.run["cohesive"], key=lambda pair: -pair[1]))
    rows = (
        (render_chip(row), f"{row['members']:,}", f"{part:.0%}", render_typical(row))
        for row, part in zip(_take_rows(found, list(parts)), parts.values(), strict=True)
    )
    header = "community", "members", "weight inside", "most typical nodes"
    note = note_cut(len(parts), in_use(found.run), "communities.parquet, by conductance")
    return render_table(header, rows) + note


def list_groups(found: Findings) -> str:
    of, members = found.column("group"), found.column("members")
    order = np.lexsort((-members, of))
    largest = _take_rows(found, order[np.unique(of[order], return_index=True)[1]])
    rows = (
        (_render_number(row["group"]), f"{total:,.0f}", f"{count:,}", render_typical(row, 3))
        for row, total, count in zip(
            largest, np.bincount(of, members), np.bincount(of, members > 0).astype(int), strict=True
        )
    )
    return render_table(("group", "memberships", "communities", "typical of its largest"), rows)


def list_scales(found: Findings) -> str:
    def render_cells(scale: dict[str, Any]) -> Sequence[str]:
        made = scale["objective"] + (
            f" at {scale['resolution']:.3g}" if scale["resolution"] else ""
        )
        own = (
            escape(made),
            f"{scale['k']:,}",
            f"{scale['evidence']:.2f}",
            f"{scale['score']:.2f}" if "score" in scale else "",
            f"{scale['modularity']:.3f}",
        )
        return [f"<b>{cell}</b>" for cell in own] if scale["chosen"] else own

    header = "found by", "communities", "evidence", "score", "modularity before sharing"
    return render_table(header, map(render_cells, found.run.get("scales", [])))


def list_layers(found: Findings) -> str:
    rows = (
        (
            _render_name(each["name"]),
            f"{each['edges']:,}",
            f"{each['weight']:.2g} ({'learned' if each['learned'] else 'given'})",
            f"{each['lift']:,.1f}",
            "yes" if each["agrees"] else "no",
        )
        for each in found.run["layers"]
    )
    return render_table(("layer", "edges", "weight", "lift", "agrees"), rows)


def list_bridges(found: Findings) -> str:
    def render_cells(row: dict[str, Any]) -> Iterator[str]:
        role = f" ({_render_name(row.get('kind', row['side']))})" if "side" in row else ""
        yield _render_name(shown_name(row)) + role
        yield format_weight(row["strength"])
        listed = zip(row["communities"], row["community_shares"], strict=True)
        pairs = sorted(enumerate(row["shares"]) if row["shares"] else listed, key=lambda p: -p[1])
        shares = dict(pair for pair in pairs if pair[1] >= 0.05)
        yield " ".join(
            f'<span class="share">{render_chip(each)} {shares[each["community"]]:.0%}</span>'
            for each in _take_rows(found, list(shares))
        )

    if not (rows := sorted(select_sample(found, "bridge"), key=lambda row: -row["strength"])):
        return "<p>No node is highly mixed: each has over 70% in one community.</p>"
    header = "best-connected mixed nodes", "edge weight", "shares of 5% or more"
    mixed = round(words.mixed_fraction(found.run) * found.run["nodes"])
    return render_table(header, map(render_cells, rows)) + note_cut(
        len(rows), mixed, "memberships/"
    )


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
    chip = render_chip(row)
    chip = f'<a href="#community={row["lineage"]}">{chip}</a>' if row.get("lineage") else chip
    return f"{chip} {_count_members(row['members'])}: {render_typical(row, most)}"


def _count_members(members: int) -> str:
    return "1 member" if members == 1 else f"{members:,} members"


def as_html(text: str) -> str:
    return escape(format_sentence(text))


def render_chip(row: dict[str, Any]) -> str:
    """Return a community's number in its colour, or in its group's if the row names one."""
    return _render_number(row["community"], row.get("group"))


def _render_number(number: int, colour_number: int | None = None) -> str:
    colour = colour_of(number if colour_number is None else colour_number)
    style = f"background:{colour};color:{ink_on(colour)};padding:0 .45em;border-radius:.7em"
    return f'<span style="{style};white-space:nowrap">{number}</span>'


def render_typical(row: dict[str, Any], most: int = 5) -> str:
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
