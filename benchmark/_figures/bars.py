"""A comparison as bars."""

import math
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from harq_gym.benchmark import plotstyle
from harq_gym.benchmark.recipes import LEARNED
from harq_gym.benchmark.rows import Row, is_challenger, percent

#: In inches: the figure's width, a bar's height, and what a panel needs beside its bars.
WIDTH = 7.5
BAR_HEIGHT = 0.26
_PANEL_MARGIN = 1.5
_BOUND_COLOUR = "#bbbbbb"
_HEADINGS = {False: "FIXED RATE", True: "ADAPTIVE RATE"}


def comparison_figure(comparisons: Sequence[Sequence[Row]]) -> Figure:
    """One panel of bars for each SNR, with fixed and adaptive rates apart."""
    heights = [_PANEL_MARGIN + BAR_HEIGHT * len(rows) for rows in comparisons]
    figure = Figure(figsize=(WIDTH, sum(heights)), layout="constrained")
    grid = figure.subplots(len(comparisons), squeeze=False, height_ratios=heights)
    for axes, rows in zip(grid[:, 0], comparisons, strict=True):
        draw_bars(axes, rows)
        axes.set_title(
            f"{rows[0].snr_db:g} dB: learned or yours in orange, solved or tuned in blue",
            fontsize=plotstyle.FONT_SIZE + 1,
        )
    return figure


def draw_bars(axes: Axes, rows: Sequence[Row]) -> None:
    """A bar for each row that has a value. If only some adapt their rate, they stand apart."""
    plotstyle.style_axes(axes, "Feasible throughput (bits per channel use), with 95% intervals")
    rows = [row for row in rows if row.value is not None]
    kinds = sorted({row.adaptive_rate for row in rows})
    labels = []
    for adaptive in kinds:
        if len(kinds) > 1:
            labels.append(_HEADINGS[adaptive])
        for row in rows:
            if row.adaptive_rate == adaptive:
                _bar(axes, len(labels), row)
                labels.append(_label(row))
    axes.set_yticks(range(len(labels)), labels)
    axes.tick_params(axis="y", length=0)
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.margins(x=0.2)
    axes.grid(visible=False, axis="y")


def _label(row: Row) -> str:
    if math.isinf(row.feedback_bits):
        return f"{row.name} ({'unlimited feedback' if row.simulated else 'full CSI'})"
    return f"{row.name} ({row.feedback_bits:.3g} bit)" if row.feedback_bits else row.name


def _bar(axes: Axes, place: int, row: Row) -> None:
    value = row.value or 0.0
    colour = _BOUND_COLOUR
    errors = None
    label = f"{value:#.4g}"
    if scores := row.simulated:
        stands_out = row.receiver.startswith(LEARNED) or is_challenger(row)
        colour = plotstyle.VERMILION if stands_out else plotstyle.BLUE
        low, high = scores.intervals["feasible_throughput"]
        errors = [[value - low], [high - value]]
        if lost := percent(row.details.get("lost", scores.outage)):
            label += f", {lost} lost"
    bars = axes.barh(place, value, 0.65, xerr=errors, color=colour)
    axes.bar_label(bars, [label], padding=4, fontsize=plotstyle.FONT_SIZE - 1)
