"""A chart as inline SVG."""

from html import escape

from wdcmm_dask.report.chart import Axis, Box, Chart, Dot, Label, Lines
from wdcmm_dask.report.colours import GREY, INK
from wdcmm_dask.report.findings import format_sentence

_HALO = {"stroke": "#fff", "stroke_width": 2.5, "paint_order": "stroke"}


def as_svg(chart: Chart) -> str:
    canvas, (width, height) = _Canvas(chart), chart.size
    return _element(
        "svg",
        "".join([*map(canvas.draw, chart.shapes), *canvas.axes()]),
        viewBox=f"0 0 {width} {height}",
        role="img",
        aria_label=chart.title,
        font_size=12,
        text_anchor="middle",
        fill=INK,
    )


class _Canvas:
    def __init__(self, chart: Chart) -> None:
        self.chart = chart
        self.left, self.top, below = (56, 8, 40) if chart.x.name else (0, 0, 0)
        self.right, self.bottom = chart.size[0] - self.top, chart.size[1] - below

    def at(self, x: float, y: float) -> tuple[float, float]:
        across = _pixel(x, self.chart.x, self.left, self.right)
        return across, _pixel(y, self.chart.y, self.bottom, self.top)

    def draw(self, shape: Dot | Box | Lines | Label) -> str:
        if isinstance(shape, Lines):
            ends = ((*self.at(*each[:2]), *self.at(*each[2:])) for each in shape.segments)
            return _element(
                "path",
                d="".join("M{} {}L{} {}".format(*each) for each in ends),
                stroke=shape.colour,
                stroke_width=shape.width,
                stroke_dasharray="4 3" if shape.dashed else "none",
                opacity=shape.opacity,
            )
        x, y = self.at(shape.x, shape.y)
        if isinstance(shape, Label):
            halo = _HALO if shape.halo else {}
            return _text(x, y, shape.text, fill=shape.colour, font_size=shape.size, **halo)
        tip = _element("title", escape(format_sentence(shape.tip))) if shape.tip else ""
        if isinstance(shape, Box):
            far_x, far_y = self.at(shape.x + shape.width, shape.y + shape.height)
            outline = f"M{x} {y}H{far_x}V{far_y}H{x}z"
            return _element("path", tip, d=outline, fill=shape.colour, shape_rendering="crispEdges")
        r = shape.radius
        if not shape.square:
            return _element("circle", tip, cx=x, cy=y, r=r, fill=shape.colour)
        frame = {"x": x - r, "y": y - r, "width": 2 * r, "height": 2 * r}
        return _element("rect", tip, **frame, fill=shape.colour, stroke=INK, stroke_width=r / 5)

    def axes(self) -> list[str]:
        x, y, left, bottom = self.chart.x, self.chart.y, self.left, self.bottom
        if not x.name:
            return []
        middle = (self.top + bottom) / 2
        return [
            _element(
                "path", d=f"M{left} {self.top}V{bottom}H{self.right}", fill="none", stroke=GREY
            ),
            *(_text(self.at(tick, y.low)[0], bottom + 11, text) for tick, text in x.ticks.items()),
            *(
                _text(left - 5, self.at(x.low, tick)[1], text, text_anchor="end")
                for tick, text in y.ticks.items()
            ),
            _text((left + self.right) / 2, bottom + 29, x.name),
            _text(8, middle, y.name, transform=f"rotate(-90 8 {middle})"),
        ]


def _pixel(value: float, axis: Axis, first: int, last: int) -> float:
    return round(float(first + (value - axis.low) / (axis.high - axis.low) * (last - first)), 1)


def _text(x: float, y: float, text: str, **attributes: object) -> str:
    return _element("text", escape(text), x=x, y=y, dy=".35em", **attributes)


def _element(tag: str, markup: str = "", **attributes: object) -> str:
    listed = ""
    for name, value in attributes.items():
        text = f"{value:.4g}" if isinstance(value, float) else escape(str(value))
        listed += f' {name.replace("_", "-")}="{text}"'
    return f"<{tag}{listed}>{markup}</{tag}>"
