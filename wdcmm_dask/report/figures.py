"""A chart as a Matplotlib figure."""

import io
import textwrap
from collections.abc import Callable
from itertools import groupby
from typing import Any

from wdcmm_dask.errors import InputError
from wdcmm_dask.report.chart import Box, Chart, Dot, Label, Lines
from wdcmm_dask.report.colours import INK
from wdcmm_dask.report.findings import Findings

try:
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure
    from matplotlib.patheffects import withStroke
except ImportError as error:
    raise ImportError("Plots need Matplotlib. Install wdcmm-dask's `plot` extra.") from error

#: Points for each of a chart's pixels.
_SCALE = 0.85
_FEW = (
    "from a run with at most 64 communities, or with k given. Use plot_sweep, plot_sizes, "
    "plot_block_matrix or plot_network"
)
#: What each plot needs that a result may lack.
_NEEDS = {
    "plot_spectrum": "eigenvalues, which its run did not compute. Use plot_sweep",
    "plot_flow": "directed edges. Run detect with directed=True",
    "plot_network": "a sample of its nodes. Run detect again",
    "plot_overlap": f"the members in common, {_FEW}",
    **dict.fromkeys(("plot_shares", "plot_cone"), f"a sample of all k shares, {_FEW}"),
}


class _ShownFigure(Figure):
    """A figure that a notebook shows without pyplot, which would keep every figure alive."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


def as_figure(plot: Callable[..., Chart | None], found: Findings) -> Figure:
    if (chart := plot(found)) is None:
        name = plot.__name__
        raise InputError(f"This result does not hold what {name} needs: {_NEEDS[name]}.")
    width, height = (pixels * _SCALE / 72 for pixels in chart.size)
    figure = _ShownFigure((width + 0.4, height + 1), layout="constrained")
    axes = figure.add_subplot(title=chart.title)
    for order, (_, shapes) in enumerate(groupby(chart.shapes, _kind)):
        _draw(axes, list(shapes), order)
    for side, axis in ((axes.xaxis, chart.x), (axes.yaxis, chart.y)):
        side.set_ticks(list(axis.ticks), list(axis.ticks.values()))
        side.set_label_text(axis.name)
    axes.set(xlim=(chart.x.low, chart.x.high), ylim=(chart.y.low, chart.y.high))
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_frame_on(bool(chart.x.name))
    figure.supxlabel(textwrap.fill(chart.caption, 80), fontsize=8)
    return figure


def _kind(shape: Dot | Box | Lines | Label) -> tuple[type, bool]:
    return type(shape), getattr(shape, "square", False)


def _draw(axes: Any, shapes: list[Any], order: int) -> None:
    """Draw shapes of one kind."""

    def each(*names: str) -> list[list[Any]]:
        return [[getattr(shape, name) for shape in shapes] for name in names]

    first = shapes[0]
    if isinstance(first, Dot):
        areas = [(2 * dot.radius * _SCALE) ** 2 for dot in shapes]
        style = {"marker": "s", "edgecolors": INK, "lw": 0.6} if first.square else {"lw": 0}
        axes.scatter(*each("x", "y"), areas, *each("colour"), zorder=order, **style)
    elif isinstance(first, Box):
        (colours,) = each("colour")
        axes.bar(*each("x", "height", "width", "y"), color=colours, align="edge", zorder=order)
    elif isinstance(first, Label):
        # Names are text, even if they look like TeX.
        style = {"ha": "center", "va": "center", "parse_math": False, "usetex": False}
        for label in shapes:
            text = axes.text(label.x, label.y, label.text, c=label.colour, zorder=order, **style)
            rim = [withStroke(linewidth=2, foreground="white")] if label.halo else []
            text.set(size=label.size * _SCALE, path_effects=rim)
    else:
        for lines in shapes:
            segments = [(ends[:2], ends[2:]) for ends in lines.segments]
            style = {"lw": lines.width, "ls": "--" if lines.dashed else "-", "alpha": lines.opacity}
            axes.add_collection(LineCollection(segments, color=lines.colour, zorder=order, **style))
