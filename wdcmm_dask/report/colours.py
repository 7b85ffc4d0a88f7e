"""One colour for each community, wherever it is shown."""

import numpy as np

# The first seven colours are Okabe and Ito's. Each later one is the farthest from all before it,
# in normal sight and without red or green cones. Fifty look alike, so plots give numbers too.
PALETTE = [
    "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#4B3C0F",
    "#0F2DA5", "#D2E1A5", "#E10F4B", "#780069", "#5AF0F0", "#8787FF", "#A5E169", "#781E3C",
    "#F0B4B4", "#785A78", "#A5A54B", "#874B00", "#4B693C", "#004BA5", "#FF6987", "#874BD2",
    "#3CB4C3", "#E1A578", "#4B961E", "#4B4B87", "#87A5FF", "#00F0D2", "#A52D2D", "#A569D2",
    "#A5695A", "#96005A", "#8787C3", "#690087", "#78E1FF", "#0078FF", "#965A96", "#FF693C",
    "#C3D24B", "#87B496", "#87F087", "#965A69", "#C3B4E1", "#A5965A", "#E1C3A5", "#96C31E",
    "#78D2D2", "#782D2D",
]  # fmt: skip
INK, GREY, FAINT = "#1C1F24", "#8A9099", "#DDE0E5"
_POSITIVE, _NEGATIVE = np.array([47, 62, 86]), np.array([165, 15, 21])


def colour_of(community: int | None) -> str:
    return FAINT if community is None else PALETTE[community % len(PALETTE)]


def shade(level: float) -> str:
    """Return a colour from red at −1 through white to slate at 1."""
    full = _POSITIVE if level > 0 else _NEGATIVE
    return "#" + bytes((255 + (full - 255) * min(abs(level), 1)).astype(np.uint8)).hex()


def ink_on(background: str) -> str:
    brightness = np.dot(list(bytes.fromhex(background[1:])), [0.3, 0.59, 0.11])
    return INK if brightness > 135 else "#FFFFFF"
