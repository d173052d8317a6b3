"""The paper's drawings in the plane of two slots' gains."""

import math

import numpy as np
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.typing import ColorType

from harq_gym._types import Floats, Reals
from harq_gym.benchmark import plotstyle
from harq_gym.benchmark.plotstyle import BLACK, BLUE, FONT_SIZE, GREEN, GREY, ORANGE, SKY, VERMILION
from harq_gym.phy.combining import as_combining, required_snr

_RATE = 2.0
_THETA = required_snr(_RATE)
# Thresholds chosen so that every region shows. The optimal ones often leave some empty.
_TAU_1, _S_1, _TAU_2, _S_2 = 1.0, 1.4, 1.0, 1.6
_EXTENT = 2.0


def feedback_figure(combining: str) -> tuple[Figure, list[dict[str, object]]]:
    """Theorem 8's feedback symbols for M = F = 2, and the rows of the regions' edges."""
    # The last two points are past τ_1, where the first slot decodes though the symbol was 0.
    first = np.append(np.linspace(0, _TAU_1, 101), [_TAU_1, _S_1])
    deficit = np.append(_deficit(combining, first[:-2] / _TAU_1), [0, 0])
    lost_below, level_1_from = _TAU_2 * deficit, _S_2 * deficit

    figure, axes = plotstyle.new_figure(
        r"First gain $\gamma_1$", r"Second gain $\gamma_2$", size=(3.5, 3.9), grid=False
    )
    regions: list[tuple[str, Reals, Reals, Reals, ColorType]] = [
        ("$B_1=1$", np.array([_S_1, _EXTENT]), 0, _EXTENT, to_rgba(SKY, 0.4)),
        ("$B_1=0$, $B_2=1$", first, level_1_from, _EXTENT, to_rgba(ORANGE, 0.4)),
        ("$B_1=B_2=0$, decoded", first, lost_below, level_1_from, "white"),
        ("$B_1=B_2=0$, outage", first, 0, lost_below, GREY),
    ]
    for label, across, low, high, colour in regions:
        axes.fill_between(
            across, low, high, label=label, facecolor=colour, edgecolor=BLACK, linewidth=0.7
        )
    axes.set(xlim=(0, _EXTENT), ylim=(0, _EXTENT))
    axes.set_xticks([0, _TAU_1, _S_1], ["0", r"$\tau_1$", "$s_{1,1}$"], fontsize=FONT_SIZE)
    axes.set_yticks([0, _TAU_2, _S_2], ["0", r"$\tau_2$", "$s_{2,1}$"], fontsize=FONT_SIZE)
    axes.set_title(f"{combining.upper()}, $M=2$, $F=2$", fontsize=FONT_SIZE)
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=FONT_SIZE - 1)

    setting = {"rate_bits": _RATE, "tau_1": _TAU_1, "s_1_1": _S_1, "tau_2": _TAU_2, "s_2_1": _S_2}
    edges = {"gain_1": first, "outage_below": lost_below, "level_1_from": level_1_from}
    return figure, _rows(setting, edges)


def bounds_figure() -> tuple[Figure, list[dict[str, object]]]:
    """The regions where two slots fail to decode, with Proposition 10's, and their edges' rows."""
    inner_corner, outer_corner = 1 / (2 + _THETA), (math.sqrt(1 + _THETA) - 1) / _THETA
    first = np.union1d(np.linspace(0, 1, 101), [inner_corner, outer_corner])
    edges = {
        "x_1": first,
        "alo": _deficit("alo", first),
        "rtd": _deficit("rtd", first),
        "inr_outer": np.interp(first, [0, outer_corner, 1], [1, outer_corner, 0]),
        "inr": _deficit("inr", first),
        "inr_inner": np.interp(first, [0, inner_corner, 1], [1, inner_corner, 0]),
    }

    figure, axes = plotstyle.new_figure(
        r"$x_1=\gamma_1/\tau_1$", r"$x_2=\gamma_2/\tau_2$", size=plotstyle.SQUARE, grid=False
    )
    axes.fill_between(first, edges["inr"], color=BLUE, alpha=0.12, linewidth=0)
    for name, label, colour, line in [
        ("alo", "ALO", GREY, "-"),
        ("rtd", "RTD", BLACK, ":"),
        ("inr_outer", "INR, outer region", VERMILION, "--"),
        ("inr", "INR", BLUE, "-"),
        ("inr_inner", "INR, inner region", GREEN, "-."),
    ]:
        closed = np.append(first, 1), np.append(edges[name], 0)
        axes.plot(*closed, label=label, color=colour, linestyle=line, linewidth=1.3)
    axes.set(xlim=(0, 1.05), ylim=(0, 1.05), aspect="equal")
    axes.set_title(rf"Decoding failure after two slots, $\theta={_THETA:g}$", fontsize=FONT_SIZE)
    axes.legend(
        loc="upper right", bbox_to_anchor=(0.95, 0.95), frameon=False, fontsize=FONT_SIZE - 1
    )
    return figure, _rows({"rate_bits": _RATE}, edges)


def _deficit(combining: str, share: Floats) -> Floats:
    """ξ after a first slot that brought this share of the SNR θ."""
    return as_combining(combining).absorb(np.ones_like(share), _THETA * share, _THETA)


def _rows(setting: dict[str, float], columns: dict[str, Floats]) -> list[dict[str, object]]:
    table = np.column_stack(list(columns.values())).round(12).tolist()
    return [{**setting, **dict(zip(columns, row, strict=True))} for row in table]
