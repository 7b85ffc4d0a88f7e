"""Charts that suit any number of communities: of scales, sizes, links and groups."""

import math
from itertools import combinations

import numpy as np

from wdcmm_dask.report.chart import Axis, Box, Chart, Dot, Label, Lines
from wdcmm_dask.report.colours import GREY, INK, colour_of, ink_on
from wdcmm_dask.report.community_charts import EVIDENCE, plot_matrix
from wdcmm_dask.report.findings import Findings
from wdcmm_dask.report.words import explain_chosen_scale

#: The map draws so many links of each group.
_STRONGEST = 3


def plot_scales(found: Findings) -> Chart | None:
    if not (tried := found.run.get("scales")):
        return None
    dots = [
        Dot(
            math.log10(each["k"]),
            each["evidence"],
            INK if each["chosen"] else GREY,
            6 if each["chosen"] else 4,
            each["chosen"],
            f"{each['k']:,} communities by {each['objective']}: {each['evidence']:.3g}",
        )
        for each in sorted(tried, key=lambda each: each["chosen"])
    ]
    x = Axis.logarithmic([each["k"] for each in tried], "communities")
    return Chart(
        "Evidence at each scale",
        EVIDENCE
        + " The square was chosen, by a score that charges less for naming."
        * any(each["chosen"] for each in tried)
        + explain_chosen_scale(found.run),
        x,
        Axis.around([0, *(each["evidence"] for each in tried)], "evidence (nats a node)"),
        [Lines([(x.low, 0, x.high, 0)], dashed=True), *dots],
    )


def plot_sizes(found: Findings) -> Chart:
    members = found.column("members")
    members = members[members > 0]
    # Up to three bars for each doubling, and a whole number of sizes in each.
    ends = np.unique(np.ceil(2 ** np.arange(0, np.log2(members.max()) + 1, 1 / 3))).astype(int)
    counts, places = np.histogram(members, ends - 0.5)[0], np.log10(ends - 0.5)
    boxes = [
        Box(places[at], 0, 0.9 * (places[at + 1] - places[at]), count, "#2F3E56", tip)
        for at, count in enumerate(counts.tolist())
        if count and (tip := f"{ends[at]:,} to {ends[at + 1] - 1:,} members: {count:,}")
    ]
    return Chart(
        "Sizes",
        f"From {members.min():,} to {members.max():,} members, with a median of "
        f"{np.median(members):,.0f}. A node counts in each community that it belongs to.",
        Axis.logarithmic([10 ** boxes[0].x, 10 ** (boxes[-1].x + boxes[-1].width)], "members"),
        Axis.around([0, counts.max()], "communities", whole=True),
        boxes,
    )


def plot_community_links(found: Findings) -> Chart | None:
    if found.is_grouped or "community_links" not in found.run:
        return None
    return _plot_links(np.array(found.run["community_links"]), "community", "communities")


def plot_group_links(found: Findings) -> Chart:
    return _plot_links(np.array(found.run["group_links"]), "group", "groups")


def _plot_links(weights: np.ndarray, name: str, plural: str) -> Chart:
    parts = weights + np.diag(weights.diagonal())
    parts *= 100 / np.maximum(np.abs(parts).sum(axis=1, keepdims=True), 1e-300)
    kept = np.median(parts.diagonal())
    np.fill_diagonal(parts, np.nan if len(parts) > 1 else 100)
    caption = (
        "The part of each row's edge weight that leads to the column; red is negative. "
        f"The median {name} keeps {kept:.0f}% inside."
    )
    return plot_matrix(
        f"Links between {plural}", caption, parts, lambda part: f"{part:z.1f}%", name
    )


def plot_group_map(found: Findings) -> Chart | None:
    if not found.has_links:
        return None
    weights = np.array(found.run["group_links"])
    members = np.bincount(found.column("group"), found.column("members"))
    volumes = np.sqrt(np.maximum(np.abs(weights).sum(axis=1), 1e-300))
    ties = weights / np.outer(volumes, volumes)
    np.fill_diagonal(ties, 0)
    # Round the circle, each group is followed by the one that it is tied to most.
    order = [0]
    while rest := [group for group in range(len(ties)) if group not in order]:
        order.append(max(rest, key=ties[order[-1]].__getitem__))
    angles = 2 * np.pi * np.argsort(order) / len(order)
    places = np.column_stack([np.sin(angles), np.cos(angles)])
    strength = np.abs(ties)
    ranks = np.argsort(np.argsort(-strength, kind="stable"), kind="stable")
    shapes: list[Dot | Label | Lines] = [
        Lines(
            [(*places[one], *places[other])],
            INK if ties[one, other] < 0 else GREY,
            0.4 + 4 * strength[one, other] / strength.max(),
            dashed=ties[one, other] < 0,
            opacity=0.6,
        )
        for one, other in combinations(range(len(ties)), 2)
        if strength[one, other] and min(ranks[one, other], ranks[other, one]) < _STRONGEST
    ]
    for group, (x, y) in enumerate(places):
        colour, radius = colour_of(group), 8 + 7 * math.sqrt(members[group] / members.max())
        shapes.append(
            Dot(x, y, colour, radius, tip=f"group {group}: {members[group]:,.0f} memberships")
        )
        shapes.append(Label(x, y, str(group), ink_on(colour), 11))
    caption = (
        f"Each group with its {_STRONGEST} strongest links, for their two ends' weights. Larger "
        "dots have more members, and dashed links are negative."
    )
    return Chart("The groups", caption, Axis(-1.15, 1.15), Axis(-1.15, 1.15), shapes, (420, 420))
