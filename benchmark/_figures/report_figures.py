"""The plots of a sweep's report."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from harq_gym.benchmark import plotstyle
from harq_gym.benchmark._sweeps.scores import Line
from harq_gym.benchmark.plotstyle import FONT_SIZE, style_axes

Styles = Mapping[str, dict[str, Any]]


def styles_for(algorithms: Iterable[str]) -> Styles:
    """A colour and a marker for each algorithm, the same in every plot."""
    colours, markers = plotstyle.COLOURS, plotstyle.MARKERS
    return {  # Each time that the colours repeat, they meet other markers.
        name: {
            "color": colours[n % len(colours)],
            "marker": markers[(n + n // len(colours)) % len(markers)],
        }
        for n, name in enumerate(dict.fromkeys(algorithms))
    }


def legend_for(figure: Figure, handles: Sequence[Any]) -> None:
    """Labels are passed apart, since matplotlib hides those that begin with an underscore."""
    labels = [handle.get_label().strip() for handle in handles]
    legend = figure.legend(
        handles, [""] * len(labels), loc="outside right center", frameon=False, fontsize=FONT_SIZE
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)


def quantiles_by(rows: Sequence[Line], name: str, x: str, y: str) -> tuple[Any, Any]:
    """One algorithm's distinct `x`, and the least, median and greatest `y` at each."""
    points = np.array([(row[x], row[y]) for row in rows if row["algorithm"] == name], dtype=float)
    xs = np.unique(points[:, 0])
    return xs, np.array([np.quantile(points[points[:, 0] == at, 1], (0, 0.5, 1)) for at in xs]).T


def learning_figure(curves: Sequence[Line], styles: Styles) -> Figure | None:
    """The greedy policy's score and the regret so far, as medians with the seeds' range."""
    if not curves:
        return None
    shown = {"score": "Score of the greedy policy", "regret": "Regret (bits)"}
    if curves[0]["score"] is None:
        shown = {"feasible_throughput": "Feasible throughput of the greedy policy"}
    figure = Figure(figsize=(9.5, 2.7), layout="constrained")
    for axes, (y, label) in zip(
        figure.subplots(1, len(shown), squeeze=False)[0], shown.items(), strict=True
    ):
        style_axes(axes, "Slots played", label).set_xscale("symlog")
        handles = []
        for name in dict.fromkeys(row["algorithm"] for row in curves):
            slots, (low, median, high) = quantiles_by(curves, name, "slots", y)
            axes.fill_between(
                slots, low, high, color=styles[name]["color"], alpha=0.15, linewidth=0
            )
            handles += axes.plot(slots, median, label=f" {name}", markersize=3, **styles[name])
        if y == "regret" and min(row[y] for row in curves) > 0:
            axes.set_yscale("log")
    legend_for(figure, handles)
    return figure
