"""Throughput against Doppler, for the paper's protocol, the standard schemes and discovery."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from harq_gym.benchmark import plotstyle
from harq_gym.benchmark.comparing import Entry, Options
from harq_gym.benchmark.comparison import run_entries
from harq_gym.benchmark.feedback.comparison import PAPER, FeedbackComparison
from harq_gym.benchmark.feedback.recipes import SEARCH_TITLES
from harq_gym.benchmark.recipes import LEARNED
from harq_gym.benchmark.rows import Row
from harq_gym.envs.feedback.ids import FEEDBACK

#: The largest Doppler shift times the slot's length. Infinity stands for iid fading.
DOPPLERS = (0.003, 0.01, 0.03, 0.1, 0.3, math.inf)
Points = list[tuple[float, Row]]

_LOOKS = {
    "tuned-threshold": (plotstyle.SKY, "v"),
    "ack-nack": (plotstyle.GREEN, "^"),
    "power-ladder": (plotstyle.BLUE, "s"),
    "discover": (plotstyle.VERMILION, "o"),
    "rate-ladder": (plotstyle.BLUE, "s"),
    "cqi": (plotstyle.PURPLE, "D"),
    "discover-adaptive": (plotstyle.VERMILION, "o"),
}
_STYLES = {PAPER: (plotstyle.BLACK, "x"), **{SEARCH_TITLES[key]: _LOOKS[key] for key in _LOOKS}}


def measure(
    folder: Path,
    dopplers: Sequence[float],
    settings: Mapping[str, Any],
    options: Options,
    *,
    workers: int | None,
    progress: bool,
) -> Points:
    """Fit and score each scheme at each Doppler. Jobs are kept in `folder`, so a run resumes."""
    if "fading" in settings:
        raise ValueError("this figure sets the fading itself; choose its Dopplers instead")
    points: Points = []
    planned: list[tuple[float, Entry]] = []
    for doppler in sorted(set(dopplers)):
        fading = "rayleigh" if doppler == math.inf else f"jakes:{doppler}"
        link = FeedbackComparison(FEEDBACK, {**settings, "fading": fading})
        entries = [link.paper(options), *(link.scheme(each, options) for each in options.schemes)]
        planned += [(doppler, entry) for entry in entries]
        bounds = [link.bound(adaptive, entries[0].row.snr_db) for adaptive in (False, True)]
        points += [(doppler, row) for row in bounds if row]
    rows, _ = run_entries([entry for _, entry in planned], folder, workers, progress)
    points += [(doppler, row) for (doppler, _), row in zip(planned, rows, strict=True)]
    order = {name: place for place, name in enumerate(_STYLES)}
    return sorted(
        points, key=lambda at: (at[1].adaptive_rate, order.get(at[1].name, len(order)), at[0])
    )


def curves(points: Points, adaptive_rate: bool) -> dict[str, dict[float, Row]]:
    """The rows of one group that have a value, by scheme and Doppler."""
    found: dict[str, dict[float, Row]] = {}
    for doppler, row in points:
        if row.adaptive_rate == adaptive_rate and row.value is not None:
            found.setdefault(row.name if row.simulated else "Upper bound", {})[doppler] = row
    return found


def doppler_figure(points: Points, title: str) -> Figure:
    """Two panels, for fixed and adaptive rates. The paper's protocol stands in both."""
    figure = Figure(figsize=(8.6, 4.4), layout="constrained")
    figure.suptitle(title, fontsize=plotstyle.FONT_SIZE + 1)
    dopplers = sorted({doppler for doppler, _ in points})
    last = max((doppler for doppler in dopplers if doppler < math.inf), default=1)
    places = {doppler: min(doppler, 3 * last) for doppler in dopplers}
    fixed = curves(points, False)
    groups = {"Fixed rate": fixed, "Adaptive rate": curves(points, True)}
    if PAPER in fixed:
        groups["Adaptive rate"][f"{PAPER} (fixed rate)"] = fixed[PAPER]
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (heading, group) in zip(panels, groups.items(), strict=True):
        ylabel = "Throughput (bits per channel use)" if group is fixed else ""
        plotstyle.style_axes(axes, "Doppler shift × slot length (faster fading →)", ylabel)
        for name, rows in group.items():
            _curve(axes, name, rows, places)
        axes.set_xscale("log")
        ticks = ["iid" if math.isinf(doppler) else f"{doppler:g}" for doppler in dopplers]
        axes.set_xticks(list(places.values()), ticks)
        axes.minorticks_off()
        axes.set_title(heading, fontsize=plotstyle.FONT_SIZE + 1)
        axes.legend(
            fontsize=plotstyle.FONT_SIZE - 1,
            frameon=False,
            ncols=2,
            loc="upper center",
            bbox_to_anchor=(0.5, -0.16),
        )
    return figure


def _curve(axes: Axes, name: str, rows: Mapping[float, Row], places: Mapping[float, float]) -> None:
    dopplers = sorted(rows)
    xs, ys = [places[doppler] for doppler in dopplers], [rows[at].value or 0 for at in dopplers]
    first = rows[dopplers[0]]
    if not first.simulated:
        axes.plot(xs, ys, "--", color=plotstyle.GREY, linewidth=1, label=name)
        return
    colour, marker = _STYLES.get(first.name, (plotstyle.ORANGE, "P"))
    learned = first.receiver.startswith(LEARNED)
    look: dict[str, Any] = {"linewidth": 2.2 if learned else 1.1, "markersize": 6 if learned else 4}
    axes.plot(xs, ys, color=colour, marker=marker, label=name, zorder=2 if learned else 3, **look)
    ends = [s.intervals["feasible_throughput"] for at in dopplers if (s := rows[at].simulated)]
    low, high = zip(*ends, strict=True)
    axes.fill_between(xs, low, high, color=colour, alpha=0.15, linewidth=0)
