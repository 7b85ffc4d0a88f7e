"""The page's tables."""

from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import Any

import numpy as np

from wdcmm_dask.arrow import as_arrow
from wdcmm_dask.report import words
from wdcmm_dask.report.atlas import Ties
from wdcmm_dask.report.colours import PALETTE, colour_of, ink_on
from wdcmm_dask.report.findings import Findings, name_of, printable, shown_name, typical_names
from wdcmm_dask.report.many import column
from wdcmm_dask.report.nodes import sampled
from wdcmm_dask.spec.results import SIDES

#: The columns that the table of communities shows if the result has them.
_EXTRAS: dict[str, Callable[[Any], str]] = {
    "conductance": "{:.0%}".format,
    "description": lambda text: escape(printable(text or "")),
}


def communities(found: Findings, most: int) -> str:
    """The first few; or where they are drawn by group, the largest."""
    numbers = np.arange(len(found.communities))
    if found.is_grouped:
        numbers = np.argsort(-column(found, "members"), kind="stable")
    lists = words.lists_of_members(found.run)
    numbers = numbers[column(found, "members")[numbers] > 0]
    extras = {name: show for name, show in _EXTRAS.items() if found.knows(name)}
    rows = (
        [
            chip_of(row),
            *(
                cell
                for _, count, typical in lists
                for cell in (f"{row[count]:,}", _listed(typical_names(row, typical)))
            ),
            *(show(row[name]) for name, show in extras.items()),
        ]
        for row in _rows(found, numbers[:most])
    )
    titles = (cell for title, *_ in lists for cell in (escape(title), "most typical"))
    return table(("community", *titles, *extras), rows)


def pairs(found: Findings, ties: Ties, most: int = 10) -> str:
    """The heaviest links of one sign."""
    rows, seen = [], set()
    for at in np.argsort(-np.abs(ties.weights), kind="stable")[: 2 * most].tolist():
        if (pair := tuple(sorted((ties.communities[at], ties.others[at])))) not in seen:
            seen.add(pair)
            both = "<br>".join(f"{chip_of(row)} {names(row, 2)}" for row in _rows(found, pair))
            rows.append((both, f"{ties.weights[at]:,.6g}"))
    return table(("two communities", "net weight"), rows[:most])


def key(count: int, name: str) -> str:
    """To the colours of communities or of groups."""
    chips = " ".join(map(_chip, range(min(count, len(PALETTE)))))
    again = f"; from {len(PALETTE)} on they come again" if count > len(PALETTE) else ""
    return f'<p class="key"><small>The colour of each {name}{again}:</small> {chips}</p>'


def changes(found: Findings, most: int = 15) -> str:
    """The first few of each kind of change since the previous result."""
    report = found.run["previous"]
    split, merged = report.get("split", []), report.get("merged", [])
    pieces = {number for _, own in split for number in own}
    joined = {number for _, own in merged for number in own}
    kinds = {
        "split": [([whole], own) for whole, own in split],
        "merged": [(own, [whole]) for whole, own in merged],
        "new": [([], [number]) for number in report["appeared"] if number not in pieces],
        "dissolved": [([number], []) for number in report["vanished"] if number not in joined],
    }
    rows = [
        (
            kind,
            ", ".join(map(str, before)),
            " ".join(f"{chip_of(row)} {names(row, 3)}" for row in _rows(found, after)),
        )
        for kind, own in kinds.items()
        for before, after in own[:most]
    ]
    counts = ", ".join(f"{len(own):,} {kind}" for kind, own in kinds.items())
    start = "began from" if report.get("warm_start") else "only took its numbers from"
    kept = 1 - report["moved_nodes"] / max(report["shared_nodes"], 1)
    return (
        f"<p>This run {start} the previous result, and {kept:.1%} of the nodes in both kept their "
        f"number. Communities: {counts}.</p>"
    ) + (table(("change", "was", "is now"), rows) if rows else "")


def cohesive(found: Findings) -> str:
    parts = dict(found.run["cohesive"])
    rows = (
        (chip_of(row), f"{row['members']:,}", f"{parts[row['community']]:.0%}", names(row))
        for row in _rows(found, sorted(parts, key=parts.__getitem__, reverse=True))
    )
    return table(("community", "members", "weight inside", "most typical nodes"), rows)


def groups(found: Findings) -> str:
    of, members = column(found, "group"), column(found, "members")
    order = np.lexsort((-members, of))
    largest = _rows(found, order[np.unique(of[order], return_index=True)[1]])
    rows = (
        (_chip(row["group"]), f"{total:,.0f}", f"{count:,}", names(row, 3))
        for row, total, count in zip(
            largest, np.bincount(of, members), np.bincount(of, members > 0).astype(int), strict=True
        )
    )
    return table(("group", "members", "communities", "typical of its largest"), rows)


def scales(found: Findings) -> str:
    def cells(scale: dict[str, Any]) -> Sequence[str]:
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
    return table(header, map(cells, found.run.get("scales", [])))


def layers(found: Findings) -> str:
    rows = (
        (
            _name(each["name"]),
            f"{each['edges']:,}",
            f"{each['weight']:.2g} ({'learned' if each['learned'] else 'given'})",
            f"{each['lift']:,.1f}",
            "yes" if each["agrees"] else "no",
        )
        for each in found.run["layers"]
    )
    return table(("layer", "edges", "weight", "lift", "agrees"), rows)


def bridges(found: Findings) -> str:
    def largest(row: dict[str, Any]) -> str:
        listed = zip(row["communities"], row["community_shares"], strict=True)
        pairs = sorted(enumerate(row["shares"]) if row["shares"] else listed, key=lambda p: -p[1])
        chips = [chip_of(each) for each in _rows(found, [c for c, _ in pairs[:4]])]
        shown = [at for at, (_, share) in enumerate(pairs[:4]) if share >= 0.05 or not at]
        return " ".join(
            f'<span class="share">{chips[at]} {pairs[at][1]:.0%}</span>' for at in shown
        )

    rows = sorted(sampled(found, "bridge"), key=lambda row: -row["strength"])
    if not rows:
        return "<p>No node is highly mixed: each has over 70% in one community.</p>"
    return table(
        ("best-connected mixed nodes", "edge weight", "largest shares"),
        (
            (
                _name(shown_name(row))
                + (f" ({escape(row.get('kind', row['side']))})" if "side" in row else ""),
                f"{row['strength']:,.6g}",
                largest(row),
            )
            for row in rows
        ),
    )


def _rows(found: Findings, numbers: Any) -> list[dict[str, Any]]:
    rows = found.communities.take(as_arrow(np.array(numbers, np.int64)))
    return (rows if found.is_grouped else rows.drop_columns("group")).to_pylist()


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    head = "".join(f"<th>{name}</th>" for name in header)
    body = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows)
    return f'<div class="rows" tabindex="0"><table><tr>{head}</tr>{body}</table></div>'


def chip_of(row: dict[str, Any]) -> str:
    """A community has the colour of its group, if the row names one."""
    return _chip(row["community"], row.get("group"))


def _chip(number: int, colour_number: int | None = None) -> str:
    colour = colour_of(number if colour_number is None else colour_number)
    style = f"background:{colour};color:{ink_on(colour)};padding:0 .45em;border-radius:.7em"
    return f'<span style="{style};white-space:nowrap">{number}</span>'


def names(row: dict[str, Any], most: int = 5) -> str:
    if "typical_sources" not in row:
        return _listed(typical_names(row), most)
    return " → ".join(
        _listed(typical_names(row, f"typical_{side}s"), max(most - 2, 1)) for side in SIDES
    )


def _listed(nodes: Sequence[object], most: int = 5) -> str:
    return ", ".join(map(_name, nodes[:most]))


def _name(node: object) -> str:
    return f"<bdi>{escape(name_of(node))}</bdi>"
