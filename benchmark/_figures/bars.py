"""A comparison as bars."""

import math
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from harq_gym.benchmark import plotstyle
from harq_gym.benchmark.rows import Row


def comparison_figure(comparisons: Sequence[Sequence[Row]]) -> Figure:
    """One panel of bars for each SNR, with fixed and adaptive rates apart."""
    panels = [[row for row in rows if row.value is not None] for rows in comparisons]
    heights = [1.5 + 0.26 * len(rows) for rows in panels]
    figure = Figure(figsize=(7.5, sum(heights)), layout="constrained")
    grid = figure.subplots(len(panels), squeeze=False, height_ratios=heights)
    for axes, rows in zip(grid[:, 0], panels, strict=True):
        plotstyle.style_axes(axes, "Feasible throughput (bits per channel use), with 95% intervals")
        labels: list[str] = []
        for adaptive, heading in enumerate(("FIXED RATE", "ADAPTIVE RATE")):
            if group := [row for row in rows if row.adaptive_rate == adaptive]:
                labels.append(heading)
            for row in group:
                _bar(axes, len(labels), row)
                finite = math.isfinite(row.feedback_bits)
                labels.append(
                    f"{row.name} ({f'{row.feedback_bits:.3g} bit' if finite else 'full CSI'})"
                )
        axes.set_yticks(range(len(labels)), labels)
        axes.tick_params(axis="y", length=0)
        axes.set_title(
            f"{rows[0].snr_db:g} dB: learned in orange, solved or tuned in blue",
            fontsize=plotstyle.FONT_SIZE + 1,
        )
        axes.set_ylim(len(labels) - 0.4, -0.6)
        axes.margins(x=0.15)
        axes.grid(visible=False, axis="y")
    return figure


def _bar(axes: Axes, place: int, row: Row) -> None:
    value = row.value or 0.0
    colour, errors, label = "#bbbbbb", None, f"{value:#.4g}"
    if scores := row.simulated:
        low, high = scores.intervals["feasible_throughput"]
        colour = plotstyle.VERMILION if row.receiver.startswith("learned") else plotstyle.BLUE
        errors = [[value - low], [high - value]]
        lost = scores.outage or 0.0
        label += f", {100 * lost:.2g}% lost" if lost < 0.995 else ", all lost"
    bars = axes.barh(place, value, 0.65, xerr=errors, color=colour)
    axes.bar_label(bars, [label], padding=4, fontsize=plotstyle.FONT_SIZE - 1)
