"""Charts of the communities: their sizes, and how they or their groups relate."""

import math
from itertools import combinations, product

import numpy as np

from wdcmm_dask.report.chart import Axis, Box, Chart, Dot, Label, Lines
from wdcmm_dask.report.colours import GREY, INK, colour_of, ink_on, shade
from wdcmm_dask.report.findings import Findings
from wdcmm_dask.spec.results import has_sparse_model

#: A matrix shows at most this many communities, and numbers in its cells for this many.
_IN_MATRIX, _WITH_NUMBERS = 50, 10
#: The map draws so many links of each group.
_STRONGEST = 3


def plot_sizes(found: Findings) -> Chart:
    """Return a bar for each community or, if they are drawn by group, a histogram."""
    members = found.column("members")
    if found.is_grouped:
        return _plot_histogram(members[members > 0])
    sizes = enumerate(members.tolist())
    bars = [Box(c - 0.4, 0, 0.8, size, colour_of(c), f"{c}: {size:,}") for c, size in sizes]
    x = _number_axis(len(members), "community")
    y = Axis.around([0, members.max()], "members", whole=True)
    return Chart("Sizes", "A node counts in each community that it belongs to.", x, y, bars)


def _plot_histogram(members: np.ndarray) -> Chart:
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


def plot_overlap(found: Findings) -> Chart | None:
    if "overlap" not in found.run:
        return None
    common = np.array(found.run["overlap"], float)
    parts = common / np.maximum(common.diagonal(), 1)[:, None]
    np.fill_diagonal(parts, np.nan if len(parts) > 1 else 1)
    caption = "The part of each row's members that are in the column too."
    return _plot_matrix("Overlap", caption, parts, ".0%")


def plot_block_matrix(found: Findings) -> Chart:
    """Return the block matrix or, without one, the links between communities or groups."""
    run = found.run
    if not has_sparse_model(run):
        ends = (
            "sources link to the column's targets" if found.sides else "nodes link to the column's"
        )
        caption = f"How strongly the row's {ends}; red with a minus is negative."
        return _plot_matrix("Block matrix", caption, np.array(run["block_matrix"]), "z.2f")
    name = "group" if found.is_grouped or "community_links" not in run else "community"
    weights = np.array(run[f"{name}_links"])
    parts = _as_row_parts(weights + np.diag(weights.diagonal()))
    caption = (
        "The part of each row's edge weight that leads to the column; red is negative. "
        f"The median {name} keeps {np.median(parts.diagonal()):.0%} inside."
    )
    np.fill_diagonal(parts, np.nan if len(parts) > 1 else 1)
    return _plot_matrix(f"Links by {name}", caption, parts, "z.1%", name)


def plot_flow(found: Findings) -> Chart | None:
    if not (name := found.run.get("flow_by")):
        return None
    caption = (
        f"Where the flow goes next: of all that the receivers of the row's {name} send, the part "
        "that they send in the column's. On the diagonal, it stays."
    )
    return _plot_matrix("Flow", caption, _as_row_parts(np.array(found.run["flow"])), ".0%", name)


def _as_row_parts(weights: np.ndarray) -> np.ndarray:
    return weights / np.maximum(np.abs(weights).sum(axis=1, keepdims=True), 1e-300)


def _number_axis(k: int, name: str) -> Axis:
    step = next(step for step in (1, 2, 5, 10, 50) if k <= 14 * step)
    return Axis(-0.5, k - 0.5, name, {float(c): str(c) for c in range(0, k, step)})


def _plot_matrix(
    title: str, caption: str, cells: np.ndarray, form: str, name: str = "community"
) -> Chart:
    """Return a heat map, whose values are printed in the format `form`."""
    k, largest = min(len(cells), _IN_MATRIX), np.nanmax(np.abs(cells))
    caption += f" White is 0, and the darkest shade {largest:{form}}."
    if k < len(cells):
        caption += f" Only the first {k} of {len(cells):,} are drawn; run.json has all."
    shapes: list[Box | Label] = []
    for row, column in product(range(k), repeat=2):
        if np.isnan(entry := cells[row, column]):
            continue
        # The root lets weak links show beside strong ones.
        fill, text = shade(np.sign(entry) * np.sqrt(abs(entry) / (largest or 1))), f"{entry:{form}}"
        if fill != "#ffffff":
            shapes.append(Box(column - 0.5, row - 0.5, 1, 1, fill, f"{row}, {column}: {text}"))
        if k <= _WITH_NUMBERS:
            shapes.append(Label(column, row, text, ink_on(fill), 13 - k / 3))
        elif entry < -0.01 * largest:
            shapes.append(Label(column, row, "−", ink_on(fill), 9))
    x = _number_axis(k, name)
    return Chart(title, caption, x, Axis(x.high, x.low, name, x.ticks), shapes, (420, 420))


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
