"""The look that all figures share. Nothing here touches pyplot or matplotlib's global settings."""

import io

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# The palette of Okabe and Ito, which readers with any common colour blindness can tell apart.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
BLACK = "#000000"
GREY = "#666666"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, BLACK)
MARKERS = ("o", "s", "^", "D", "v", "P", "X")

#: Sizes in inches: a square in one column of a two-column page, and a whole page wide.
SQUARE = (3.5, 3.5)
WIDE = (7.0, 3.8)
#: In points. Pass it to legends, titles and annotations.
FONT_SIZE = 9


def new_figure(
    xlabel: str = "", ylabel: str = "", *, size: tuple[float, float] = WIDE, grid: bool = True
) -> tuple[Figure, Axes]:
    """Return a figure with one styled pair of axes."""
    figure = Figure(figsize=size, layout="constrained")
    return figure, style_axes(figure.add_subplot(), xlabel, ylabel, grid=grid)


def style_axes(axes: Axes, xlabel: str = "", ylabel: str = "", *, grid: bool = True) -> Axes:
    """Give `axes` the shared look, as for each panel of a figure with several."""
    axes.set_prop_cycle(color=COLOURS)
    axes.set_xlabel(xlabel, fontsize=FONT_SIZE)
    axes.set_ylabel(ylabel, fontsize=FONT_SIZE)
    axes.tick_params(labelsize=FONT_SIZE - 1, length=3, width=0.6)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_linewidth(0.6)
    axes.set_axisbelow(True)
    if grid:
        axes.grid(color="#E3E3E3", linewidth=0.6)
    return axes


def figure_bytes(figure: Figure, suffix: str = "png", dpi: int = 200) -> bytes:
    """The figure as a file's content. It has no date, so the same figure gives the same bytes."""
    buffer = io.BytesIO()
    undated = {"CreationDate": None} if suffix == "pdf" else None
    figure.savefig(buffer, format=suffix, dpi=dpi, metadata=undated)
    return buffer.getvalue()
