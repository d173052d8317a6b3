"""Packets lost against load."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from harq_gym.benchmark import plotstyle
from harq_gym.benchmark.comparing import Entry, Options
from harq_gym.benchmark.downlink.comparison import DownlinkComparison
from harq_gym.benchmark.recipes import LEARNED, SOLVED, UNTUNED
from harq_gym.benchmark.rows import Row, percent

#: The default loads, as multiples of the id's own.
LOAD_FACTORS = (0.8, 0.9, 1.0, 1.2, 1.4)
#: Of ``load.csv``. Version 2 adds ``cap_verdict`` and ``warnings``.
TABLE_VERSION = 2
_RULE_COLOURS = (plotstyle.PURPLE, plotstyle.SKY, plotstyle.GREEN, plotstyle.BLUE, plotstyle.ORANGE)
_STYLES: dict[str, dict[str, Any]] = {
    LEARNED: {"color": plotstyle.VERMILION, "marker": "*", "markersize": 8, "linewidth": 1.8},
    SOLVED: {"color": plotstyle.BLACK, "marker": "", "linestyle": "--", "zorder": 3},
}


class LoadPoint(NamedTuple):
    """One policy at one load. `offered` is the bits that arrive in a mean slot."""

    env_id: str
    load: float
    offered: float
    row: Row

    @property
    def lost(self) -> float | None:
        """The share of packets lost, with those that arrive in a pause. The optimum's is exact."""
        if self.row.analytic is not None:
            return max(1 - self.row.analytic / self.offered, 0.0)
        lost: float | None = self.row.details.get("lost")
        return lost

    def record(self) -> dict[str, Any]:
        """A line of the table."""
        row, scores = self.row, self.row.simulated
        low, high = scores.intervals.get("outage", (None, None)) if scores else (None, None)
        record = {"env_id": self.env_id, "load": self.load, "policy": row.name, "lost": self.lost}
        for name in ("feasible_throughput", "power", "outage"):
            record[name] = getattr(scores, name, None)
        return record | {
            "outage_low": low,
            "outage_high": high,
            "note": row.note,
            "cap_verdict": getattr(scores, "cap_verdict", None),
            "warnings": "; ".join(row.details.get("warnings", ())),
        }

    def cell(self) -> str | None:
        """The share lost, with a verdict unless the cap on outage is met."""
        verdict = getattr(self.row.simulated, "cap_verdict", None)
        return percent(self.lost) if verdict in (None, "met") else f"{percent(self.lost)} {verdict}"


def planned(
    env_id: str, loads: Sequence[float], keywords: Mapping[str, Any], **options: Any
) -> list[tuple[LoadPoint, Entry]]:
    """Each point of one id, and what will score it. `options` are those of `Options.checked`."""
    if "load" in keywords:
        raise ValueError("the load is the figure's axis; give it with --load")
    shared = DownlinkComparison(env_id, keywords)
    if shared.task.load is None:
        raise ValueError(f"{env_id} has a full buffer, and so no load; --set arrivals=poisson")
    if shared.task.traffic.is_mixed or None in shared.task.load:
        raise ValueError("the figure gives all users one load, so they must have like traffic")
    defaults = [round(factor * shared.task.mean_loads[0], 6) for factor in LOAD_FACTORS]
    plan = []
    for load in sorted(set(loads or defaults)):
        shared = DownlinkComparison(env_id, {**keywords, "load": load})
        offered = load * shared.task.users * float(shared.task.traffic.packet_sizes[0])
        plan += [
            (LoadPoint(shared.task.env_id, load, offered, entry.row), entry)
            for entry in shared.entries(Options.checked(schemes=shared.schemes, **options))
            if entry.row.receiver != UNTUNED
        ]
    return plan


def curves(points: Sequence[LoadPoint], env_id: str) -> dict[str, list[LoadPoint]]:
    """The points of one id, by policy."""
    own = [point for point in points if point.env_id == env_id]
    return {point.row.name: [p for p in own if p.row.name == point.row.name] for point in own}


def load_figure(points: Sequence[LoadPoint], titles: Mapping[str, str]) -> Figure:
    """A panel for each id in `titles`."""
    width, height = plotstyle.SQUARE
    figure = Figure(figsize=(1.15 * width * len(titles), height), layout="constrained")
    panels = figure.subplots(1, len(titles), squeeze=False)[0]
    for axes, (env_id, title) in zip(panels, titles.items(), strict=True):
        plotstyle.style_axes(axes, "Load (packets a slot, for each user)", "Packets lost")
        axes.set_title(title, fontsize=plotstyle.FONT_SIZE + 1, wrap=True)
        _draw(axes, curves(points, env_id))
    return figure


def _draw(axes: Axes, by_policy: Mapping[str, Sequence[LoadPoint]]) -> None:
    for place, (name, curve) in enumerate(by_policy.items()):
        colour = _RULE_COLOURS[place % len(_RULE_COLOURS)]
        marker = plotstyle.MARKERS[place % len(plotstyle.MARKERS)]
        style: dict[str, Any] = {
            "color": colour,
            "marker": marker,
            "markersize": 4,
            "linewidth": 1.1,
        }
        style |= _STYLES.get(curve[0].row.receiver, {})
        if drawn := [(point.load, point.lost) for point in curve if point.lost]:
            axes.plot(*zip(*drawn, strict=True), label=name, **style)
    if axes.lines:
        axes.set_yscale("log")
        low, high = axes.get_ylim()
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.legend(fontsize=plotstyle.FONT_SIZE - 1, frameon=False, loc="lower right")
