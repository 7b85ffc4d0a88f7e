"""Charts of the choice of k, and charts that draw each community on its own."""

from collections.abc import Callable, Container, Sequence
from dataclasses import replace
from itertools import pairwise, product

import numpy as np

from wdcmm_dask.report.chart import Axis, Box, Chart, Dot, Label, Lines
from wdcmm_dask.report.colours import GREY, INK, colour_of, ink_on, shade
from wdcmm_dask.report.findings import Findings
from wdcmm_dask.spec.results import in_use

#: A matrix shows at most this many communities, and numbers in its cells for this many.
_IN_MATRIX, _WITH_NUMBERS = 50, 10
EVIDENCE = (
    "Evidence is what knowing the communities saves in describing the edges, less the cost of "
    "naming them. Chance stays below zero."
)


def plot_sweep(found: Findings) -> Chart:
    """Return a chart of what chose k: the evidence, or the modularity if a range was given."""
    run, chosen = found.run, in_use(found.run)
    if run.get("evidence") and (run["options"]["k"] in ("auto", "few") or len(found.sweep) == 1):
        caption = f"{EVIDENCE} The square is this result."
        return _plot_against_k(
            "Evidence", "evidence (nats a node)", caption, run["evidence"], chosen
        )
    points = list(zip(*found.sweep.to_pydict().values(), strict=True))
    rough = {k for k, _ in points if k not in run["refined_k"]} if run["refined_k"] else set()
    caption = "The square is the k that was chosen."
    if rough:
        caption += " Grey dots were not refined, and so lie lower than they could."
    return _plot_against_k("Modularity", "modularity", caption, points, chosen, rough)


def _plot_against_k(
    name: str,
    unit: str,
    caption: str,
    points: Sequence[Sequence[float]],
    chosen: int,
    rough: Container[float] = (),
) -> Chart:
    x = Axis.around([k for k, _ in points], "k", whole=True)
    dots = [
        Dot(
            k,
            y,
            GREY if k in rough else INK,
            3 + 2 * (k == chosen),
            k == chosen,
            f"k = {k}: {y:.4f}",
        )
        for k, y in points
    ]
    # Only points that can be compared are joined.
    joined = pairwise(point for point in points if point[0] not in rough)
    lines = (
        Lines([(*one, *other) for one, other in joined]),
        Lines([(x.low, 0, x.high, 0)], dashed=True),
    )
    y_axis = Axis.around([0, *(y for _, y in points)], unit)
    return Chart(f"{name} against k", caption, x, y_axis, [*lines, *dots])


def plot_spectrum(found: Findings) -> Chart | None:
    values, edge = found.run["eigenvalues"], found.run["noise_edge"]
    if not values or edge is None:
        return None
    x = Axis.around([1, len(values)], "eigenvalue's rank", whole=True)
    edges = [edge, -edge] if min(values) < 0 else [edge]
    dots = [
        Dot(rank, value, INK if abs(value) > edge else GREY, 3.5, tip=f"{value:.4g}")
        for rank, value in enumerate(values, 1)
    ]
    return Chart(
        "Eigenvalues against the noise",
        "The dashed line is the noise edge: a random graph's eigenvalues reach that far.",
        x,
        Axis.around([0, *values, *edges], "eigenvalue"),
        [Lines([(x.low, each, x.high, each) for each in edges], dashed=True), *dots],
    )


def plot_sizes(found: Findings) -> Chart | None:
    if found.is_grouped:
        return None
    members = found.communities["members"].to_pylist()
    return Chart(
        "Sizes",
        "A node counts in each community that it belongs to.",
        _communities_axis(len(members)),
        Axis.around([0, *members], "members", whole=True),
        [
            Box(c - 0.4, 0, 0.8, size, colour_of(c), f"{c}: {size:,}")
            for c, size in enumerate(members)
        ],
    )


def plot_overlap(found: Findings) -> Chart | None:
    if "overlap" not in found.run:
        return None
    common = np.array(found.run["overlap"], float)
    parts = 100 * common / np.maximum(common.diagonal(), 1)[:, None]
    np.fill_diagonal(parts, np.nan if len(parts) > 1 else 100)
    most = np.nanmax(parts)
    caption = f"The part of each row's members that are in the column too; at most {most:.0f}%."
    return plot_matrix("Overlap", caption, parts, lambda part: f"{part:.0f}%")


def plot_block_matrix(found: Findings) -> Chart | None:
    if found.run["block_matrix"] is None:
        return None
    caption = "How strongly two communities link: slate is positive, and red with a minus negative."
    if found.sides:
        caption = "How strongly the row's sources link to the column's targets; red is negative."
    blocks = np.array(found.run["block_matrix"])
    return plot_matrix(
        "Block matrix", caption, blocks, lambda entry: f"{entry:z.{2 * (abs(entry) < 10)}f}"
    )


def plot_flow(found: Findings) -> Chart | None:
    if "flow" not in found.run:
        return None
    weights = np.array(found.run["flow"])
    name = found.run["flow_by"]
    parts = 100 * weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    caption = (
        f"Where the flow goes next: of all that the receivers of the row's {name} send, the part "
        "that they send in the column's. On the diagonal, it stays."
    )
    return plot_matrix("Flow", caption, parts, lambda part: f"{part:.0f}%", name)


def _communities_axis(
    k: int, downwards: bool = False, margin: float = 0, name: str = "community"
) -> Axis:
    ends = -0.5 - margin, k - 0.5
    step = next(step for step in (1, 2, 5, 10, 50) if k <= 14 * step)
    ticks = {float(c): str(c) for c in range(0, k, step)}
    return Axis(ends[downwards], ends[not downwards], name, ticks)


def plot_matrix(
    title: str,
    caption: str,
    cells: np.ndarray,
    text: Callable[[float], str],
    name: str = "community",
) -> Chart:
    if len(cells) > _IN_MATRIX:
        caption += f" Only the first {_IN_MATRIX} of {len(cells):,} are drawn; run.json has all."
    caption += " The key to the shades is on top."
    k = min(len(cells), _IN_MATRIX)
    largest, band = np.nanmax(np.abs(cells)) or 1, k / 30
    shapes: list[Box | Label] = []
    for c in range(k):
        shapes.append(Box(-0.5 - band, c - 0.5, 0.8 * band, 1, colour_of(c)))
        shapes.append(Box(c - 0.5, -0.5 - band, 1, 0.8 * band, colour_of(c)))
    for row, column in product(range(k), repeat=2):
        if np.isnan(entry := cells[row, column]):
            continue
        # The root lets weak links show beside strong ones.
        fill = shade(np.sign(entry) * np.sqrt(abs(entry) / largest))
        if fill != "#ffffff":
            shapes.append(
                Box(column - 0.5, row - 0.5, 1, 1, fill, f"{row}, {column}: {text(entry)}")
            )
        if k <= _WITH_NUMBERS:
            shapes.append(Label(column, row, text(entry), ink_on(fill), 13 - k / 3))
        elif entry < -0.01 * largest:
            shapes.append(Label(column, row, "−", ink_on(fill), 9))
    axes = _communities_axis(k, False, band, name), _communities_axis(k, True, band, name)
    key = _draw_key(k, -0.5 - band, largest, bool(np.nanmin(cells) < 0), text)
    y = replace(axes[1], high=axes[1].high - k / 7)
    return Chart(title, caption, axes[0], y, [*shapes, *key], (420, 420))


def _draw_key(
    k: int, top: float, largest: float, is_signed: bool, text: Callable[[float], str]
) -> list[Box | Label]:
    """Return the row of shades above a matrix, each with its value."""
    levels = [-1, -0.5, 0, 0.5, 1] if is_signed else [0, 0.25, 0.5, 0.75, 1]
    width, height = k / len(levels), k / 14
    shapes: list[Box | Label] = []
    for at, level in enumerate(levels):
        left, value = at * width - 0.5, level * abs(level) * largest
        shapes.append(Box(left, top - 1.6 * height, width, height, shade(level), "key"))
        shapes.append(
            Label(left + width / 2, top - 1.1 * height, text(value), ink_on(shade(level)))
        )
    return shapes
