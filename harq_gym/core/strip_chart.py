"""The picture that ``render`` returns: panels with a bar for each recent slot."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from harq_gym._types import Array

if TYPE_CHECKING:
    from PIL.ImageDraw import ImageDraw

GREEN = "#009e73"
VERMILION = "#d55e00"
BLUE = "#0072b2"
GREY = "#8a94a0"
_LABEL_COLOUR = "#555555"
_RULER_COLOUR = "#dddddd"

# Sizes are in pixels.
_WIDTH = 640
_LEFT = 56
_SLOT_WIDTH = 14
_HEADING_HEIGHT = 20
_TITLE_HEIGHT = 32
_PANEL_HEIGHT = 84
_LEGEND_HEIGHT = 32
_LEGEND_ENTRY_WIDTH = 140
_FONT_SIZE = 13
_SMALL_FONT_SIZE = 9


class Panel(NamedTuple):
    """One quantity over the slots.

    Attributes:
        values: One for each slot, the oldest first.
        top: The top of the scale. It rises to take in every value.
        bottom: Where the bars stand.
        lines: The colour and the value of each line across the panel.
        labels: A short text under each bar.
    """

    title: str
    values: Sequence[float]
    top: float
    bottom: float = 0.0
    lines: Sequence[tuple[str, float]] = ()
    labels: Sequence[str] = ()


def strip_chart(
    heading: str,
    panels: Sequence[Panel],
    outcomes: Sequence[str],
    legend: Mapping[str, str],
    most_slots: int,
) -> Array:
    """Draw `panels` one above the other, as a (height, width, 3) array of bytes.

    Each slot's bars have the colour that `legend` gives to its entry in `outcomes`.
    """
    from PIL import Image, ImageDraw, ImageFont

    row_height = _TITLE_HEIGHT + _PANEL_HEIGHT
    legend_top = _HEADING_HEIGHT + len(panels) * row_height
    image = Image.new("RGB", (_WIDTH, legend_top + _LEGEND_HEIGHT), "white")
    draw = ImageDraw.Draw(image)
    draw.font = ImageFont.load_default(_FONT_SIZE)
    draw.text((_LEFT, 8), heading, "black")

    colours = [legend[outcome] for outcome in outcomes]
    right = _LEFT + most_slots * _SLOT_WIDTH
    for row, panel in enumerate(panels, start=1):
        _draw_panel(draw, panel, colours, _HEADING_HEIGHT + row * row_height, right)

    for column, (outcome, colour) in enumerate(legend.items()):
        x = _LEFT + column * _LEGEND_ENTRY_WIDTH
        draw.rectangle((x, legend_top + 13, x + 10, legend_top + 23), colour)
        draw.text((x + 16, legend_top + 10), outcome, "black")
    return np.array(image)


def _draw_panel(
    draw: ImageDraw, panel: Panel, colours: Sequence[str], base: int, right: int
) -> None:
    """Draw a panel whose bars stand on the row of pixels `base`."""
    from PIL import ImageFont

    top = max([panel.top, *panel.values])

    def height(value: float) -> float:
        return _PANEL_HEIGHT * (value - panel.bottom) / (top - panel.bottom)

    draw.text((_LEFT, base - _PANEL_HEIGHT - 20), panel.title, "black")
    for value, y in ((top, base - _PANEL_HEIGHT), (panel.bottom, base)):
        draw.text((_LEFT - 6, y), f"{value:.3g}", _LABEL_COLOUR, anchor="rm")
        draw.line((_LEFT, y, right, y), _RULER_COLOUR)

    for slot, (value, colour) in enumerate(zip(panel.values, colours, strict=True)):
        x = _LEFT + slot * _SLOT_WIDTH
        bar_top = base - max(height(value), 1)  # An empty bar still shows its colour.
        draw.rectangle((x + 1, bar_top, x + _SLOT_WIDTH - 3, base), colour)

    for colour, value in panel.lines:
        y = base - round(height(value))
        draw.line((_LEFT, y, right, y), colour, width=2)

    if panel.labels:
        small = ImageFont.load_default(_SMALL_FONT_SIZE)
        for slot, label in enumerate(panel.labels):
            middle = _LEFT + (slot + 0.5) * _SLOT_WIDTH
            draw.text((middle, base + 2), label, _LABEL_COLOUR, small, anchor="ma")
