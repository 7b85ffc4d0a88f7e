"""Format the answer of `explain` as plain text."""

import textwrap
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import Any

from wdcmm_dask.queries.explain import Explanation, is_same_role, shares_in_row
from wdcmm_dask.report import words
from wdcmm_dask.report.findings import name_of, printable
from wdcmm_dask.results.folder import Contents

_MOST_ROWS, _WIDTH = 10, 96
_TITLES = "community", "share", "ties", "positive", "by chance", "negative", "heaviest neighbours"
_FIGURES = "ties", "positive_weight", "expected_weight", "negative_weight"
_LEGEND = (
    'An edge counts for the community of its other end. "By chance" is the positive weight that '
    "would go there if the node chose its partners at random. A share divides the node's activity, "
    "and is no probability."
)


def format_explanation(found: Explanation, result: Contents) -> str:
    paragraphs = list(map(_wrap, found.warnings))
    for membership in found.memberships:
        rows = [row for row in found.rows.to_pylist() if is_same_role(row, membership)]
        sentences = list(_describe_membership(membership, result))
        sentences += _describe_ties(membership["community"], rows)
        paragraphs += [_wrap(" ".join(sentences)), *([_format_table(rows)] if rows else [])]
    if "layers" in result.run:
        counted = words.describe_layers(result.run)
        paragraphs.append(
            _wrap(f"The weights of all layers are added up as given here. {counted}.")
        )
    elif (transform := result.run.get("transform", "none")) != "none":
        paragraphs.append(f"The weights are as given here; the run used --transform {transform}.")
    edges = ", ".join(found.paths)
    edges += f", where {' and '.join(found.filters)}" if found.filters else ""
    sources = f"Result: {result.folder or 'in memory'}", f"Edges: {edges}"
    return "\n\n".join([*paragraphs, _wrap(_LEGEND), "\n".join(map(printable, sources))])


def _wrap(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_long_words=False, break_on_hyphens=False)


def _describe_membership(membership: dict[str, Any], result: Contents) -> Iterator[str]:
    role = f", as a {membership['side']}," if "side" in membership else ""
    role = f", of the column {name_of(membership['kind'])}," if "kind" in membership else role
    label = f" ({name_of(membership['label'], 200)})" if membership.get("label") else ""
    subject, own = f"Node {name_of(membership['node'], 200)}{label}{role}", membership["community"]
    if own is None:
        yield f"{subject} is in no community."
        return
    (about,), shares = result.communities.slice(own, 1).to_pylist(), shares_in_row(membership)
    yield (
        f"{subject} is in community {own} (lineage {about['lineage']}, {about['members']:,} "
        f"members), with a share of {shares[own]:.0%}."
    )
    if about.get("description"):
        yield f"Its description is: {printable(about['description'])}."
    if others := [f"{c} ({shares[c]:.0%})" for c in membership["communities"] if c != own]:
        yield f"It also belongs to {', '.join(others)}."
    if len(membership.get("path", ())) > 1:
        yield f"Its path from the top level is {' > '.join(map(str, membership['path']))}."
    if "confidence" in membership:
        yield f"The confidence is {membership['confidence']:.2f}."


def _describe_ties(own: int | None, rows: Sequence[dict[str, Any]]) -> Iterator[str]:
    if own is None or not rows:
        return
    ties, positive, _, negative = (sum(row[name] for row in rows) for name in _FIGURES)
    inside = next((row for row in rows if row["community"] == own), None)
    if inside is None:
        yield f"None of its {ties:,} ties leads to a node whose first community is {own}."
        return
    yield f"The node has {inside['ties']:,} of its {ties:,} ties in community {own}."
    if positive:
        yield (
            f"They carry {inside['positive_weight'] / positive:.0%} of its positive weight, where "
            f"chance would give {100 * inside['expected_weight'] / positive:.2g}%."
        )
    if negative:
        yield f"Of its negative weight, {inside['negative_weight'] / negative:.0%} is there."


def _format_table(rows: Sequence[dict[str, Any]]) -> str:
    """Return a line for the node's own and heaviest other communities, and one for the rest."""
    ranked = sorted(
        rows,
        key=lambda row: (row["share"] < 0.05, -row["positive_weight"] - row["negative_weight"]),
    )
    lines = [list(_TITLES)]
    for row in ranked[:_MOST_ROWS]:
        name = "none" if row["community"] is None else str(row["community"])
        pairs = zip_longest(row["neighbours"], row.get("neighbour_labels", ()))
        names = ", ".join([name_of(label or node, 24) for node, label in pairs][:3])
        figures = (_format_number(row[each]) for each in _FIGURES)
        lines.append([name, f"{row['share']:.0%}", *figures, names])
    if rest := ranked[_MOST_ROWS:]:
        sums = (_format_number(sum(row[name] for row in rest)) for name in _FIGURES)
        lines.append([f"{len(rest):,} more", "", *sums, ""])
    if not any(row["negative_weight"] for row in rows):
        lines = [[*line[:-2], line[-1]] for line in lines]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([*map(str.rjust, line[:-1], widths), line[-1]]).rstrip() for line in lines
    )


def _format_number(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e12 else f"{value:.3g}"
