"""The paper's two plots of throughput as a share of the water-filling capacity."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from harq_gym.baselines import solve
from harq_gym.baselines.feedback import bounds
from harq_gym.benchmark import plotstyle
from harq_gym.benchmark.plotstyle import BLACK, BLUE, GREEN, GREY, ORANGE, PURPLE, VERMILION


@dataclass(frozen=True)
class Curve:
    """A scheme and its line. The scheme ``"geometric"`` is `bounds.geometric_thresholds`."""

    label: str
    scheme: str
    combining: str
    max_attempts: float
    levels: float
    colour: str
    line: str = "-"
    marker: str = ""


class Point(NamedTuple):
    """A throughput in bits, and whether its optimiser converged."""

    throughput: float
    converged: bool


#: An SNR in dB, and the point of every curve there.
Column = tuple[float, dict[Curve, Point]]

_INF = math.inf
_WATER_FILLING = Curve("Ergodic, $F=\\infty$", "ergodic", "inr", _INF, _INF, BLACK, ":")
_ONE_BIT = Curve("Outage, $F=2$", "outage", "alo", 1, 2, VERMILION, "-", "s")
_NO_CSI = Curve("Outage, $F=1$", "outage", "alo", 1, 1, VERMILION, "--", "x")

FIGURES = {
    "capacity-ratios": (
        _WATER_FILLING,
        Curve("Ergodic, $F=2$", "ergodic", "inr", _INF, 2, BLUE, "-", "o"),
        Curve("Ergodic, $F=1$", "ergodic", "inr", _INF, 1, BLUE, "--", "+"),
        Curve("Outage, $F=\\infty$", "outage", "alo", 1, _INF, GREEN, "-", "^"),
        Curve("Outage, $F=4$", "outage", "alo", 1, 4, ORANGE, "-", "D"),
        Curve("Outage, $F=4$, geometric", "geometric", "alo", 1, 4, BLACK, "-."),
        _ONE_BIT,
        _NO_CSI,
    ),
    "harq-ratios": (
        Curve("INR, $M=2$, $F=\\infty$", "perfect-csi", "inr", 2, _INF, GREY, ":"),
        Curve("New INR, $M=2$, $F=2$", "threshold", "inr", 2, 2, BLUE, "-", "o"),
        Curve("New RTD, $M=2$, $F=2$", "threshold", "rtd", 2, 2, GREEN, "-", "^"),
        Curve("New ALO, $M=2$, $F=2$", "threshold", "alo", 2, 2, PURPLE, "-", "v"),
        _ONE_BIT,
        Curve("Classical INR, $M=2$", "classical", "inr", 2, 2, BLUE, "--", "o"),
        Curve("Classical RTD, $M=2$", "classical", "rtd", 2, 2, GREEN, "--", "^"),
        Curve("Classical ALO, $M=2$", "classical", "alo", 2, 2, PURPLE, "--", "v"),
        _NO_CSI,
    ),
}


def solve_curves(snr_db: float) -> Column:
    """Optimise the scheme of every curve at one SNR."""
    curves = dict.fromkeys(curve for figure in FIGURES.values() for curve in figure)
    return snr_db, {curve: _solve(curve, snr_db) for curve in curves}


def ratio_figure(
    curves: Sequence[Curve], columns: Sequence[Column]
) -> tuple[Figure, list[dict[str, object]]]:
    """Draw the curves, and return their numbers as rows."""
    figure, axes = plotstyle.new_figure("SNR (dB)", "Throughput / water-filling capacity")
    snrs = [snr_db for snr_db, _ in columns]
    rows: list[dict[str, object]] = []
    for index, curve in enumerate(curves):
        ratios = [at[curve].throughput / at[_WATER_FILLING].throughput for _, at in columns]
        axes.plot(
            snrs,
            ratios,
            label=curve.label,
            color=curve.colour,
            linestyle=curve.line,
            linewidth=1.3 if curve.marker else 0.9,
            marker=curve.marker,
            markersize=4,
            markerfacecolor=curve.colour if curve.line == "-" else "white",
            markevery=(index % 5, 5),  # Staggered, so that curves which coincide all show.
        )
        rows += [
            {
                "snr_db": snr_db,
                "scheme": curve.scheme,
                "combining": curve.combining,
                "max_attempts": curve.max_attempts,
                "levels": curve.levels,
                "throughput_bits": at[curve].throughput,
                "ratio": ratio,
                "converged": at[curve].converged,
            }
            for (snr_db, at), ratio in zip(columns, ratios, strict=True)
        ]
    axes.margins(x=0)
    axes.xaxis.set_major_locator(MaxNLocator(10, steps=[1, 5, 10]))
    axes.set_ylim(0, 1.02)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside right center", frameon=False, fontsize=plotstyle.FONT_SIZE - 1)
    return figure, rows


def _solve(curve: Curve, snr_db: float) -> Point:
    if curve.scheme == "geometric":
        policy = bounds.geometric_thresholds(snr_db=snr_db, levels=int(curve.levels))
        return Point(policy.throughput, policy.converged)
    solution = solve(curve.scheme, snr_db, curve.combining, curve.max_attempts, curve.levels)
    return Point(solution.throughput, solution.converged)
