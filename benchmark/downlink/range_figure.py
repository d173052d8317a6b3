"""Throughput or loss over SNR and speed."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from harq_gym.benchmark import plotstyle
from harq_gym.benchmark.downlink.range_plan import Link, Role
from harq_gym.benchmark.downlink.range_results import Curve, Results
from harq_gym.benchmark.downlink.range_tables import SPEED_TERMS, by_snr, speed_kmh

_SIZE = (8.0, 4.8)
_SMALL_FONT = plotstyle.FONT_SIZE - 1
_STYLES: dict[Role, dict[str, Any]] = {
    Role.LEARNER: {"color": plotstyle.VERMILION, "marker": "o", "linewidth": 2.2, "zorder": 4},
    Role.ONE_POINT: {"color": plotstyle.PURPLE, "marker": "s", "linewidth": 1.2},
    Role.RANGE_RULE: {"color": plotstyle.BLUE, "marker": "^", "linewidth": 1.2},
    Role.USUAL: {"color": plotstyle.GREEN, "marker": "D", "linewidth": 1.2},
    Role.POINT_RULE: {"color": plotstyle.BLACK, "linestyle": "--", "linewidth": 1.2, "zorder": 3},
}


def range_figure(results: Results, title: str) -> Figure:
    """A panel for each SNR. Throughput is a ratio to the rival's, and loss is drawn as it is."""
    figure = Figure(figsize=_SIZE, layout="constrained")
    groups = by_snr(results.plan)
    panels = figure.subplots(1, len(groups), sharey=True, squeeze=False)[0]
    for axes, (snr, links) in zip(panels, groups.items(), strict=True):
        plotstyle.style_axes(axes)
        axes.set_title(snr, fontsize=plotstyle.FONT_SIZE + 1)
        _draw(axes, results, links)

    first = panels[0]
    if results.plan.is_about_loss:
        first.set_ylabel("Packets lost")
        first.set_ylim(bottom=0)
        first.yaxis.set_major_formatter(PercentFormatter(1))
    else:
        first.set_ylabel("Throughput, as a ratio to the rival")
    figure.suptitle(title, fontsize=plotstyle.FONT_SIZE + 1, wrap=True)
    figure.legend(
        *first.get_legend_handles_labels(),
        loc="outside lower center",
        ncols=2,
        frameon=False,
        fontsize=plotstyle.FONT_SIZE,
        # A label of the whole figure would be laid out on top of the legend.
        title=f"Doppler, and below it the speed in km/h {SPEED_TERMS}\n",
        title_fontsize=plotstyle.FONT_SIZE,
    )
    return figure


def _draw(axes: Axes, results: Results, links: Sequence[Link]) -> None:
    dopplers = np.array([link.doppler for link in links])

    def heights(curve: Curve) -> list[float]:
        return [_height(results, curve, link) for link in links]

    def plot(values: Sequence[float], role: Role, label: str) -> None:
        axes.plot(dopplers, values, label=label, markersize=4, **_STYLES[role])

    learner = results.frozen[0]
    label = f"{learner.name}, {learner.role}"
    if len(results.seeds) > 1:
        label += f" (median of {len(results.seeds)} seeds)"
        spread = np.array([heights(seed) for seed in results.seeds])
        band = {"color": _STYLES[Role.LEARNER]["color"], "alpha": 0.2, "linewidth": 0}
        axes.fill_between(dopplers, spread.min(axis=0), spread.max(axis=0), **band)
    plot(heights(learner), Role.LEARNER, label)
    for role in (Role.ONE_POINT, Role.RANGE_RULE, Role.USUAL):
        if curve := results.best(role):
            name = curve.name.removesuffix("-one-point")
            plot(heights(curve), role, f"{name}, {role}")
    rivals = [_height(results, results.rivals.get(link), link) for link in links]
    plot(rivals, Role.POINT_RULE, "the rival: the best rule, tuned at each point")

    axes.set_xscale("log")
    axes.minorticks_off()
    axes.margins(x=0.1)
    axes.set_xticks(dopplers, [f"{each:.2g}\n{speed_kmh(each):.3g}" for each in dopplers])
    if not results.plan.is_about_loss:
        _write_throughputs(axes, results, links)


def _height(results: Results, curve: Curve | None, link: Link) -> float:
    if curve is None:
        return math.nan
    shown = curve.scores.get(link) if results.plan.is_about_loss else results.ratio(curve, link)
    return shown.value if shown else math.nan


def _write_throughputs(axes: Axes, results: Results, links: Sequence[Link]) -> None:
    """The rival's own, along the top."""
    scores = {
        link.doppler: results.rivals[link].scores[link].value
        for link in links
        if link.doppler and link in results.rivals
    }
    top = axes.secondary_xaxis("top")
    top.set_xticks(list(scores), [f"{score:#.3g}" for score in scores.values()])
    top.set_xlabel("rival, bits per channel use", fontsize=_SMALL_FONT, color=plotstyle.GREY)
    top.minorticks_off()
    top.tick_params(labelsize=_SMALL_FONT, length=0, colors=plotstyle.GREY)
    top.spines["top"].set_visible(False)
