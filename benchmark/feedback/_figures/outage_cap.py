"""Throughput against the cap on outage, by analysis."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from harq_gym._progress import progress_bar
from harq_gym.baselines import solve
from harq_gym.benchmark import plotstyle
from harq_gym.envs.feedback.task import as_max_outage

CAPS = (1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1)
CURVES = {
    "perfect-csi": "Perfect CSI (unlimited feedback)",
    "threshold": "Paper's protocol",
    "classical": "Classical HARQ",
}
_COLOURS = (plotstyle.GREY, plotstyle.BLACK, plotstyle.GREEN)


def solve_curves(
    caps: Sequence[float], link: Mapping[str, Any], progress: bool
) -> list[dict[str, Any]]:
    """One row for each scheme and cap. Only the paper's protocol takes the link's `levels`."""
    caps = sorted({as_max_outage(cap) for cap in caps})
    rows = []
    with progress_bar("Solving" if progress else None, len(CURVES) * len(caps)) as advance:
        for scheme in CURVES:
            settings = dict(link) if scheme == "threshold" else {**link, "levels": None}
            for cap in caps:
                best = solve(scheme, max_outage=cap, **settings)
                figures = ("throughput", "rate", "power", "outage")
                rows.append(
                    {"scheme": scheme, "max_outage": cap}
                    | {name: getattr(best, name) for name in figures}
                )
                advance(1)
    return rows


def cap_figure(rows: Sequence[Mapping[str, Any]], title: str) -> Figure:
    """One curve for each scheme."""
    figure, axes = plotstyle.new_figure(
        "Largest share of packets that may be lost (max_outage)",
        "Throughput (bits per channel use)",
        size=(5.6, 3.6),
    )
    for (scheme, name), colour, marker in zip(CURVES.items(), _COLOURS, "ox^", strict=True):
        points = [(row["max_outage"], row["throughput"]) for row in rows if row["scheme"] == scheme]
        axes.plot(*zip(*points, strict=True), color=colour, marker=marker, ms=4, label=name)
    axes.set_xscale("log")
    axes.set_ylim(bottom=0)
    axes.set_title(title, fontsize=plotstyle.FONT_SIZE + 1)
    axes.legend(fontsize=plotstyle.FONT_SIZE - 1, frameon=False, loc="lower right")
    return figure
