"""Charts of what chose k: the candidates that were weighed, and the eigenvalues."""

import math
from collections.abc import Sequence
from itertools import pairwise

from wdcmm_dask.report.chart import Axis, Chart, Dot, Lines
from wdcmm_dask.report.colours import GREY, INK
from wdcmm_dask.report.findings import Findings
from wdcmm_dask.report.words import explain_chosen_scale
from wdcmm_dask.spec.results import in_use

_EVIDENCE = (
    "Evidence is what knowing the communities saves in describing the edges, less the cost of "
    "naming them. Chance stays below zero."
)
_EVIDENCE_AXIS = "evidence (nats a node)"


def plot_sweep(found: Findings) -> Chart | None:
    """Return the chart of the candidates among which the result was chosen."""
    is_a_scale = any(scale["chosen"] for scale in found.run.get("scales", ()))
    return plot_scales(found) if is_a_scale else plot_against_k(found)


def plot_against_k(found: Findings) -> Chart:
    """Return the evidence for each k, or the modularity if a range was given."""
    run, caption = found.run, "The square is the k that was chosen."
    if run.get("evidence") and (run["options"]["k"] in ("auto", "few") or len(found.sweep) == 1):
        title, unit, caption = "Evidence against k", _EVIDENCE_AXIS, f"{_EVIDENCE} {caption}"
        points, rough = run["evidence"], set()
    else:
        title, unit = "Modularity against k", "modularity"
        points = list(zip(*found.sweep.to_pydict().values(), strict=True))
        rough = {k for k, _ in points if run["refined_k"] and k not in run["refined_k"]}
    if rough:
        caption += " Grey dots were not refined, and so lie lower than they could."
    dots = [
        _draw_candidate(k, y, k == in_use(run), GREY if k in rough else INK, f"k = {k}: {y:.4f}")
        for k, y in points
    ]
    # Only points that can be compared are joined.
    joined = [(*one, *other) for one, other in pairwise(p for p in points if p[0] not in rough)]
    x = Axis.around([k for k, _ in points], "k", whole=True)
    return _plot_dots(title, caption, x, unit, dots, segments=joined)


def plot_scales(found: Findings) -> Chart | None:
    if not (tried := found.run.get("scales")):
        return None
    dots, caption = [], _EVIDENCE
    for each in sorted(tried, key=lambda each: each["chosen"]):
        k, evidence, is_chosen = each["k"], each["evidence"], each["chosen"]
        tip = f"{k:,} communities by {each['objective']}: {evidence:.3g}"
        dots.append(_draw_candidate(math.log10(k), evidence, is_chosen, GREY, tip))
        if is_chosen:
            caption += " The square was chosen, by a score that charges less for naming."
    caption += explain_chosen_scale(found.run)
    x = Axis.logarithmic([each["k"] for each in tried], "communities")
    return _plot_dots("Evidence at each scale", caption, x, _EVIDENCE_AXIS, dots)


def plot_spectrum(found: Findings) -> Chart | None:
    values, edge = found.run["eigenvalues"], found.run["noise_edge"]
    if not values or edge is None:
        return None
    dots = [
        Dot(rank, value, INK if abs(value) > edge else GREY, 3.5, tip=f"{value:.4g}")
        for rank, value in enumerate(values, 1)
    ]
    caption = "The dashed line is the noise edge: a random graph's eigenvalues reach that far."
    x = Axis.around([1, len(values)], "eigenvalue's rank", whole=True)
    edges = [edge, -edge] if min(values) < 0 else [edge]
    return _plot_dots("Eigenvalues against the noise", caption, x, "eigenvalue", dots, edges)


def _draw_candidate(x: float, y: float, is_chosen: bool, colour: str, tip: str) -> Dot:
    return Dot(x, y, INK, 5, True, tip) if is_chosen else Dot(x, y, colour, 3.5, tip=tip)


def _plot_dots(
    title: str,
    caption: str,
    x: Axis,
    y_name: str,
    dots: Sequence[Dot],
    chance: Sequence[float] = (0,),
    segments: Sequence[Sequence[float]] = (),
) -> Chart:
    """Return a scatter plot, with a dashed line at each level that `chance` reaches."""
    y = Axis.around([0, *chance, *(dot.y for dot in dots)], y_name)
    levels = Lines([(x.low, level, x.high, level) for level in chance], dashed=True)
    return Chart(title, caption, x, y, [Lines(segments), levels, *dots])
