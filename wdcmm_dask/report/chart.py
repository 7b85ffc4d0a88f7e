"""A plot as plain shapes, which the page draws as SVG and `Result` with Matplotlib.

Importing Matplotlib alone would take a tenth of a large run's time, so the page does without.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from wdcmm_dask.report.colours import GREY, INK


@dataclass(frozen=True)
class Dot:
    x: float
    y: float
    colour: str
    #: The radius is in pixels, as line widths and font sizes are.
    radius: float = 3
    square: bool = False
    tip: str = ""


@dataclass(frozen=True)
class Box:
    x: float
    y: float
    width: float
    height: float
    colour: str
    tip: str = ""


@dataclass(frozen=True)
class Lines:
    #: (x, y, x, y) of each segment.
    segments: Sequence[Sequence[float]]
    colour: str = GREY
    width: float = 1
    dashed: bool = False
    opacity: float = 1


@dataclass(frozen=True)
class Label:
    x: float
    y: float
    text: str
    colour: str = INK
    size: float = 12
    #: A white rim keeps the text legible over other shapes.
    halo: bool = False


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    name: str = ""
    ticks: dict[float, str] = field(default_factory=dict)

    @staticmethod
    def around(values: Sequence[float], name: str, whole: bool = False) -> "Axis":
        """Return an axis with room for the values, and ticks at round numbers."""
        low, high = min(values), max(values)
        spare = 0.6 * whole + 0.04 * (high - low) or 0.5
        unit = 10.0 ** math.floor(math.log10((high - low + 2 * spare) / 6))
        step = next(unit * by for by in (1, 2, 5, 10) if 6 * unit * by >= high - low)
        step = max(step, 1) if whole else step
        low, high = low - spare * (low != 0), high + spare
        ticks = (step * at for at in range(math.ceil(low / step), math.floor(high / step) + 1))
        return Axis(low, high, name, {tick: _short(tick) for tick in ticks})

    @staticmethod
    def logarithmic(values: Sequence[float], name: str) -> "Axis":
        """Return an axis for the decimal logarithms of the values."""
        low, high = math.log10(min(values)) - 0.2, math.log10(max(values)) + 0.2
        firsts = (1, 2, 5) if high - low < 3 else (1,)
        ticks = (first * 10**power for power in range(10) for first in firsts)
        labels = {math.log10(tick): _short(tick) for tick in ticks}
        return Axis(low, high, name, {at: text for at, text in labels.items() if low <= at <= high})


@dataclass(frozen=True)
class Chart:
    title: str
    caption: str
    x: Axis
    y: Axis
    #: Later shapes cover earlier ones.
    shapes: Sequence[Dot | Box | Lines | Label]
    size: tuple[int, int] = (420, 280)


def _short(number: float) -> str:
    for size, letter in ((1e6, "M"), (1e3, "k")):
        if 1000 * size > abs(number) >= size:
            return f"{number / size:.4g}{letter}"
    return f"{number:.4g}"
