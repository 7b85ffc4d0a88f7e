"""Charts of single nodes, from the stored sample."""

from typing import Any

import numpy as np

from wdcmm_dask.report.chart import Axis, Box, Chart, Dot, Label, Lines
from wdcmm_dask.report.colours import GREY, INK, colour_of, ink_on
from wdcmm_dask.report.community_charts import plot_group_map
from wdcmm_dask.report.findings import Findings, name_of, shown_name
from wdcmm_dask.report.layout import corners_of, flattened_cone, spring_layout
from wdcmm_dask.spec.results import MIXED

_BARS, _SEGMENTS, _NAMED = 120, 12, 12


def select_sample(found: Findings, purpose: str) -> list[dict[str, Any]]:
    """Return the rows of the sample for "random", "network" or "bridge"."""
    return [] if found.sample is None else found.sample.filter(found.sample[purpose]).to_pylist()


def _select_with_shares(found: Findings) -> list[dict[str, Any]]:
    """Return the assigned nodes of the random sample, if all of their shares are known."""
    rows = select_sample(found, "random")
    return [row for row in rows if row["community"] is not None and row["shares"]]


def plot_shares(found: Findings) -> Chart | None:
    if not (rows := _select_with_shares(found)):
        return None
    rows = [rows[at] for at in np.unique(np.linspace(0, len(rows) - 1, _BARS).astype(int))]
    rows.sort(key=lambda row: (row["community"], -max(row["shares"])))
    boxes = []
    for at, row in enumerate(rows):
        own, base = np.array(row["shares"]), 0.0
        largest = np.argsort(-own, kind="stable")[:_SEGMENTS]
        for c in largest[own[largest] >= 0.005].tolist():
            tip = f"{name_of(shown_name(row))}: {own[c]:.0%} in {c}"
            boxes.append(Box(at, base, 1, own[c], colour_of(c), tip))
            base += own[c]
        if base < 0.99:
            boxes.append(Box(at, base, 1, 1 - base, colour_of(None), "smaller shares"))
    return Chart(
        "Shares",
        f"The shares of {_describe_sample(len(rows), found)}: a bar each, grouped by the largest.",
        Axis(0, len(rows), "nodes"),
        Axis(0, 1, "share", {0: "0", 0.5: "0.5", 1: "1"}),
        boxes,
    )


def plot_cone(found: Findings) -> Chart | None:
    placed = [row for row in select_sample(found, "random") if row["cone"]]
    if not (rows := placed or _select_with_shares(found)):
        return None
    k, points = found.run["k"], np.array([row["cone" if placed else "shares"] for row in rows])
    points = points if placed else flattened_cone(points)
    corners = corners_of(k)
    if k == 2:
        view, sides = "The two lines are its edges.", np.hstack([np.zeros((2, 2)), corners])
        points = points / np.quantile(np.hypot(*points.T), 0.97)
    else:
        view = "It is seen from its tip, with its corners in a ring."
        sides = np.hstack([corners, np.roll(corners, 1, axis=0)])
    shows_shares = not placed or found.run.get("start", "eigenvectors") != "eigenvectors"
    if k in found.run["refined_k"] and not shows_shares:
        view += " Colours are those after refinement, which can move a node far."
    # Far outliers are drawn at the edge of the plot.
    points /= np.maximum(np.hypot(*points.T) / 1.35, 1)[:, None]
    radius = 4 if len(rows) < 150 else 2
    dots = [_draw_node(row, point, radius) for row, point in zip(rows, points, strict=True)]
    badges = [shape for c in range(k) for shape in _draw_badge(c, corners[c], k)]
    what = "The shares" if shows_shares else "The eigenvectors' rows"
    return Chart(
        "The cone",
        f"{what} for {_describe_sample(len(rows), found)}. Pure nodes lie near the numbered "
        f"corners. {view}",
        Axis(-1.1, 1.1) if k == 2 else Axis(-1.4, 1.4),
        Axis(-0.4, 1.8) if k == 2 else Axis(-1.4, 1.4),
        [Lines(sides.tolist()), *dots, *badges],
        (420, 420),
    )


def plot_network(found: Findings) -> Chart | None:
    """Return the sample's network or, without one, the map of the groups."""
    if found.is_grouped or not (rows := select_sample(found, "network")):
        return plot_group_map(found)
    edges = [(at, other) for at, row in enumerate(rows) for other in row["neighbours"]]
    ends = np.array(edges, int).reshape(-1, 2)
    negative = np.concatenate([row["weights"] for row in rows]) < 0
    places = spring_layout(np.array([row["shares"] for row in rows]), ends[~negative])
    segments = places[ends].reshape(-1, 4)
    strengths = np.array([row["strength"] for row in rows])
    radii = (0.6 + np.sqrt(strengths / strengths.max())) * np.clip(45 / len(rows) ** 0.5, 3, 7)
    opacity = float(np.clip(12 / max(len(edges), 1) ** 0.5, 0.25, 0.8))
    shapes: list[Dot | Label | Lines] = [
        Lines(segments[~negative].tolist(), GREY, 0.8, opacity=opacity),
        Lines(segments[negative].tolist(), INK, 0.8, dashed=True, opacity=opacity),
        *(_draw_node(row, places[at], radii[at]) for at, row in enumerate(rows)),
    ]
    whole = len(rows) == found.run["nodes"]
    if whole:
        shapes += _draw_names(rows, places, np.argsort(-strengths, kind="stable"), radii)
    else:
        labels = np.array([-1 if row["community"] is None else row["community"] for row in rows])
        for c in np.unique(labels[labels >= 0]).tolist():
            shapes += _draw_badge(c, np.median(places[labels == c], axis=0), found.run["k"])
    chosen = "" if whole else ", grown from a few in each community along their heaviest edges"
    caption = (
        f"It shows {_describe_sample(len(rows), found)}{chosen}, and {len(edges):,} of the "
        f"{found.run['edges']:,} edges. Squares are highly mixed nodes, and dashed edges negative."
    )
    return Chart("The network", caption, Axis(-1.15, 1.15), Axis(-1.15, 1.15), shapes, (420, 420))


def _describe_sample(count: int, found: Findings) -> str:
    part = "all" if count == found.run["nodes"] else f"a sample of {count:,} of the"
    return f"{part} {found.run['nodes']:,} nodes"


def _draw_node(row: dict[str, Any], place: np.ndarray, radius: float) -> Dot:
    x, y = place
    is_mixed = row["community"] is not None and max(row["shares"]) <= MIXED
    return Dot(x, y, colour_of(row["community"]), radius, is_mixed, name_of(shown_name(row)))


def _draw_badge(community: int, place: np.ndarray, k: int) -> list[Dot | Label]:
    x, y = place
    colour, radius = colour_of(community), 9 if k <= 20 else 7.5
    number = [Label(x, y, str(community), ink_on(colour), radius + 2)] if k <= 60 else []
    return [Dot(x, y, INK, radius + 1), Dot(x, y, colour, radius), *number]


def _draw_names(
    rows: list[dict[str, Any]], places: np.ndarray, order: np.ndarray, radii: np.ndarray
) -> list[Label]:
    """Return labels above the best-connected nodes, where they would not cover each other."""
    labels: list[Label] = []
    for at in order[: len(rows) if len(rows) <= 3 * _NAMED else _NAMED].tolist():
        text = name_of(shown_name(rows[at]), 16)
        half = 0.016 * len(text)
        x = np.clip(places[at, 0], half - 1.14, 1.14 - half)
        y = places[at, 1] + (radii[at] + 6) / 180
        if all(abs(y - o.y) > 0.06 or abs(x - o.x) > half + 0.016 * len(o.text) for o in labels):
            labels.append(Label(x, y, text, size=10, halo=True))
    return labels
