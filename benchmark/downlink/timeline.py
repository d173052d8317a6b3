"""A downlink's comparison as a picture: the scores, and what some policies did slot by slot."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from harq_gym.benchmark import plotstyle
from harq_gym.benchmark._figures.bars import BAR_HEIGHT, WIDTH, draw_bars
from harq_gym.benchmark.recipes import SOLVED, UNTUNED
from harq_gym.benchmark.rows import Row, best_rule, is_challenger

_SMALL = plotstyle.FONT_SIZE - 1
#: A timeline's height, in inches.
_PANEL = 1.25
#: How each answer is drawn: its marker, and its colour where there is one user.
_ANSWERS = {"ACK": ("o", plotstyle.GREEN), "NACK": ("x", plotstyle.VERMILION)}
#: How opaque each attempt is drawn.
_ATTEMPTS = {"first": 1.0, "later": 0.35}


def comparison_figure(tables: Mapping[str, Sequence[Row]]) -> Figure:
    """For each title: bars, then the channel, and the choices of a few policies on that channel."""
    played = {title: [row for row in rows if row.simulated] for title, rows in tables.items()}
    played = {title: rows for title, rows in played.items() if rows}
    heights = [
        BAR_HEIGHT * (len(rows) + 4) + _PANEL * (len(_shown(rows)) + 1) for rows in played.values()
    ]
    figure = Figure(figsize=(WIDTH, sum(heights) or _PANEL), layout="constrained")
    if played:
        parts = figure.subfigures(len(played), squeeze=False, height_ratios=heights)
        for part, (title, rows) in zip(parts[:, 0], played.items(), strict=True):
            part.suptitle(title, fontsize=plotstyle.FONT_SIZE + 1)
            _draw(part, rows)
    return figure


def _shown(rows: Sequence[Row]) -> list[Row]:
    """The usual OLLA, the best rule, the learner, a user's own and the optimum."""
    usual = [row for row in rows if row.receiver == UNTUNED][:1]
    others = [row for row in rows if is_challenger(row) or row.receiver == SOLVED]
    return [*usual, *(row for row in rows if row is best_rule(rows) and row not in usual), *others]


def _draw(part: SubFigure, rows: Sequence[Row]) -> None:
    shown = _shown(rows)
    heights = [BAR_HEIGHT * (len(rows) + 3), _PANEL * (len(shown) + 1)]
    top, bottom = part.subfigures(2, squeeze=False, height_ratios=heights)[:, 0]
    draw_bars(top.subplots(), rows)
    channel, *panels = bottom.subplots(len(shown) + 1, sharex=True, squeeze=False)[:, 0]
    snr_db = np.array(rows[0].details["timeline"]["snr_db"])
    plotstyle.style_axes(channel, ylabel="SNR (dB)").plot(snr_db, linewidth=1)
    several = snr_db.shape[1] > 1
    title = "Each user's channel, in their colour" if several else "The channel"
    channel.set_title(f"{title}, at the budget's power", fontsize=_SMALL, loc="left")
    for axes, row in zip(panels, shown, strict=True):
        axes.sharey(panels[0])
        _choices(axes, row, several)
    bottom.axes[-1].set_xlabel("Slot", fontsize=plotstyle.FONT_SIZE)
    keys = _keys(several)
    bottom.legend(handles=keys, loc="outside lower center", ncols=4, fontsize=_SMALL, frameon=False)


def _keys(several: bool) -> list[Line2D]:
    keys = []
    for attempt, alpha in _ATTEMPTS.items():
        for answer, (marker, colour) in _ANSWERS.items():
            key = Line2D([], [], linestyle="", marker=marker, markersize=4, alpha=alpha)
            key.set(
                color=plotstyle.GREY if several else colour, label=f"{answer}, {attempt} attempt"
            )
            keys.append(key)
    return keys


def _choices(axes: Axes, row: Row, several: bool) -> None:
    """Each block that was sent, at its MCS, or at its power where there is one rate."""
    timeline = {name: np.array(values) for name, values in row.details["timeline"].items()}
    adapts = "mcs" in timeline
    plotstyle.style_axes(axes, ylabel="MCS" if adapts else "Power")
    axes.margins(y=0.1)
    axes.set_title(row.name, fontsize=_SMALL, loc="left")
    attempt, heights = timeline["attempt"], timeline["mcs" if adapts else "cost"]
    by_user = np.take(plotstyle.COLOURS, timeline["user"], mode="wrap")
    for answer, (marker, colour) in _ANSWERS.items():
        answered = timeline["decoded"] == (answer == "ACK")
        for sent, alpha in zip((attempt == 1, attempt > 1), _ATTEMPTS.values(), strict=True):
            slots = np.flatnonzero(sent & answered)
            colours = by_user[slots] if several else colour
            axes.scatter(slots, heights[slots], 12, colours, marker=marker, alpha=alpha, lw=0.9)
