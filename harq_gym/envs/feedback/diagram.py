"""A protocol as a state diagram."""

from __future__ import annotations

import cmath
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from harq_gym._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["draw_protocol", "draw_rule"]

MAX_LEVELS = 32
#: The largest protocol whose entries fit around a ring.
_RING_STATES, _RING_LEVELS = 6, 4
#: The most states that get a line of text each.
_COLUMN_STATES = 32
#: One for each symbol, in turn: the palette of Okabe and Ito.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_SHARED = "#444444"
_FONT = 9

# Places are complex numbers, in inches.


def draw_protocol(
    powers: Sequence[Sequence[float]],
    rates: Sequence[Sequence[float]],
    restarts: Sequence[Sequence[bool]],
    next_states: Sequence[Sequence[int]],
    title: str | None = None,
) -> Figure:
    """Draw the transmitter's states, with an arrow for each feedback symbol.

    A small protocol is a ring, and a larger one, such as a ladder, is a column. Beside each state
    stands what each symbol makes it send. Beyond 32 states, those powers and rates are plotted.

    Args:
        powers, rates, restarts, next_states: The tables of a `Protocol`, of shape (states, levels).
        title: A heading, shown as plain text.

    Returns:
        A matplotlib figure that pyplot does not manage. Save it with ``figure.savefig(path)``.
    """
    states, levels = len(powers), len(powers[0])
    if levels > MAX_LEVELS:
        raise ValueError(
            f"a diagram holds at most {MAX_LEVELS} levels, and this protocol has {levels}; "
            "print it as a table instead"
        )
    from matplotlib.figure import Figure

    if states > _COLUMN_STATES:
        figure = Figure(figsize=(9, 6.5), layout="constrained")
        figure.suptitle(title or "", size=_FONT + 1, parse_math=False)
        _plots(figure, *map(np.array, (powers, rates, restarts, next_states)))
        return figure
    tables = zip(powers, rates, restarts, next_states, strict=True)
    entries = [list(zip(*rows, strict=True)) for rows in tables]
    used = {f"{rate:.3g}" for row in entries for _, rate, _, _ in row if rate}
    fixed = len(used) == 1
    labels = [[_label(*entry, show_rate=not fixed) for entry in row] for row in entries]
    key = "P: linear power.  " + (f"Rate: {used.pop()} bits." if fixed else "R: rate in bits.")
    key += "\nnew: a packet begins.  more: the packet goes on, if it has slots left."

    figure = Figure()
    axes = figure.add_axes((0, 0, 1, 1))
    axes.set_axis_off()
    layout = _ring if states <= _RING_STATES and levels <= _RING_LEVELS else _column
    low, high = layout(axes, labels, next_states)
    centre, width = (low.real + high.real) / 2, max(high.real - low.real, 5)
    _text(axes, complex(centre, low.imag - 0.25), key, _SHARED)
    if title:
        axes.text(centre, high.imag + 0.2, title, ha="center", size=_FONT + 1, parse_math=False)
        width = max(width, 0.085 * len(title))
    bottom, top = low.imag - 0.55, high.imag + (0.5 if title else 0.1)
    axes.set(xlim=(centre - width / 2, centre + width / 2), ylim=(bottom, top))
    figure.set_size_inches(width, top - bottom)
    return figure


def draw_rule(
    powers: Sequence[Sequence[float]],
    rates: Sequence[Sequence[float]],
    next_states: Sequence[Sequence[int]],
    text: str,
    quantity: str,
    values: Sequence[float],
    title: str | None = None,
) -> Figure:
    """Draw what each symbol does against the quantity that the states track, above the rule's text.

    A line is the median over the states that share a value, and its band holds 80% of them.
    """
    from matplotlib.figure import Figure

    lines = text.count("\n") + 1
    figure = Figure(figsize=(9, 3.4 + 0.17 * lines), layout="constrained")
    figure.suptitle(title or "", size=_FONT + 1, parse_math=False)
    parts = figure.add_gridspec(2, height_ratios=[3.1, 0.17 * lines])
    above, below = figure.add_subfigure(parts[0]), figure.add_subfigure(parts[1])
    below.text(0.06, 0.5, text, va="center", family="monospace", size=_FONT - 1, parse_math=False)
    tracked, power = np.array(values), np.array(powers)
    tables = {
        f"Change of the {quantity}": tracked[np.array(next_states)] - tracked[:, None],
        "Linear power": power,
        "Rate (bits)": np.array(rates) * (power > 0),
    }
    places = np.unique(tracked)
    levels = power.shape[1]
    symbols = np.unique(np.linspace(0, levels - 1, len(_COLOURS)).round().astype(int))
    for axes, (name, table) in zip(above.subplots(1, len(tables)), tables.items(), strict=True):
        spread = [np.quantile(table[tracked == at], [0.1, 0.5, 0.9], axis=0) for at in places]
        for symbol, colour in zip(symbols, _COLOURS, strict=False):
            low, median, high = np.array(spread)[:, :, symbol].T
            axes.plot(places, median, color=colour, lw=1.2, label=f"symbol {symbol}")
            axes.fill_between(places, low, high, color=colour, alpha=0.2, lw=0)
        axes.set_xlabel(quantity.capitalize(), size=_FONT, parse_math=False)
        axes.set_ylabel(name, size=_FONT, parse_math=False)
        axes.tick_params(labelsize=_FONT)
    axes.legend(frameon=False, fontsize=_FONT)
    return figure


def _label(power: float, rate: float, restart: bool, target: int, *, show_rate: bool) -> str:
    # The rate of an entry that does not restart applies once the packet has run out of slots.
    sent = f"P {power:.3g}" + f", R {rate:.3g}" * show_rate if power else "silent"
    return f"{'new' if restart else 'more'}, {sent} → {target}"


def _ring(
    axes: Axes, labels: list[list[str]], next_states: Sequence[Sequence[int]]
) -> tuple[complex, complex]:
    """Draw states clockwise from the left, with their entries outside. Return two corners."""
    count, levels, radius, line = len(labels), len(labels[0]), 0.22, 0.19
    directions = [cmath.rect(1, math.pi * (1 - 2 * state / count)) for state in range(count)]
    places = [way * (0.35 + 0.24 * count) for way in directions]
    half_block = complex(
        0.037 * max(len(label) + 2 for row in labels for label in row), 0.1 * levels
    )
    corners = []
    for state, (place, outward) in enumerate(zip(places, directions, strict=True)):
        _node(axes, place, radius, state)
        for target, symbols in _by_target(next_states[state]).items():
            if target == state:
                _loop(axes, place, outward, radius, 0.75, symbols)
                continue
            bend = place + (places[target] - place) * (0.5 + 0.15j)
            start, end = (at + radius * _unit(bend - at) for at in (place, places[target]))
            _arrow(axes, [start, bend, end], symbols)
            spot = 0.64 * start + 0.32 * bend + 0.04 * end  # a fifth of the way along
            _text(axes, spot, ",".join(map(str, symbols)), _colour(symbols))
        side = max(-1, min(4 * outward.real, 1))
        block = place + outward * (0.65 if state in next_states[state] else 0.35)
        block += complex(side * half_block.real, outward.imag * half_block.imag)
        for symbol, label in enumerate(labels[state]):
            spot = block + complex(-half_block.real, line * ((levels - 1) / 2 - symbol))
            _text(axes, spot, f"{symbol}: {label}", _colour([symbol]), "left")
        corners += [block - half_block, block + half_block, place - 0.4 - 0.4j, place + 0.4 + 0.4j]
    xs, ys = [corner.real for corner in corners], [corner.imag for corner in corners]
    return complex(min(xs) - 0.15, min(ys)), complex(max(xs) + 0.15, max(ys))


def _column(
    axes: Axes, labels: list[list[str]], next_states: Sequence[Sequence[int]]
) -> tuple[complex, complex]:
    """Draw states upward from 0, with rising arrows on the left and falling ones on the right."""
    pitch, radius, first, width = 0.46, 0.14, 1.2, 2.1
    top = pitch * (len(labels) - 1) + 0.4
    for symbol in range(len(labels[0])):
        _text(axes, complex(first + width * symbol, top), f"symbol {symbol}", _SHARED, "left")
    for state, row in enumerate(labels):
        place = 1j * pitch * state
        _node(axes, place, radius, state)
        for target, symbols in _by_target(next_states[state]).items():
            if target == state:
                _loop(axes, place, 1, radius, 0.8, symbols)
                continue
            side, end = (-1 if target > state else 1), 1j * pitch * target
            bulge = side * (0.35 + 0.95 * (1 - 1 / math.sqrt(abs(target - state))))
            rim = radius * cmath.rect(1, 0.45) * side
            curve = [place + rim.conjugate(), place + bulge, end + bulge, end + rim]
            curve[1:3] = curve[1] + 0.15 * (end - place), curve[2] - 0.15 * (end - place)
            _arrow(axes, curve, symbols)
        for symbol, label in enumerate(row):
            _text(axes, place + first + width * symbol, label, _colour([symbol]), "left")
    return complex(-1.2, -0.25), complex(first + width * len(labels[0]), top + 0.15)


def _plots(figure: Figure, powers: Array, rates: Array, restarts: Array, targets: Array) -> None:
    """Draw states in a row, with rising moves arching above and falling ones below."""
    moves, power_axes, rate_axes = figure.subplots(3, sharex=True)
    states = np.arange(len(powers))
    turn = np.append(np.linspace(0, np.pi, 24), np.nan)[:, None]  # NaN lifts the pen.
    for symbol in range(powers.shape[1]):
        colour, half = _colour([symbol]), (targets[:, symbol] - states) / 2
        arcs = states + half * (1 - np.cos(turn)), np.sign(half) * abs(half) ** 0.5 * np.sin(turn)
        moves.plot(*(arc.T.ravel() for arc in arcs), c=colour, lw=0.6, label=f"symbol {symbol}")
        faces = [colour if restart else "none" for restart in restarts[:, symbol]]
        for axes, table in ((power_axes, powers), (rate_axes, rates)):
            axes.scatter(states, table[:, symbol], 14, faces, edgecolors=colour, linewidths=0.7)
    moves.plot(states, 0 * states, ".", color="black", markersize=3)
    moves.set(yticks=[], ylabel="Moves: rightward above,\nleftward below")
    power_axes.set_ylabel("Linear power")
    rate_axes.set_ylabel("Rate (bits)")
    rate_axes.set_xlabel("State. Filled: a packet begins. Open: it goes on, if it has slots left.")
    figure.legend(loc="outside lower center", ncols=8, frameon=False, fontsize=_FONT)


def _by_target(targets: Sequence[int]) -> dict[int, list[int]]:
    """Symbols that lead to the same state share an arrow."""
    symbols = defaultdict(list)
    for symbol, target in enumerate(targets):
        symbols[target].append(symbol)
    return symbols


def _unit(vector: complex) -> complex:
    return vector / abs(vector)


def _colour(symbols: list[int]) -> str:
    return _COLOURS[symbols[0] % len(_COLOURS)] if len(symbols) == 1 else _SHARED


def _node(axes: Axes, place: complex, radius: float, state: int) -> None:
    from matplotlib.patches import Circle

    # The transmitter starts in state 0, which has the heavy outline.
    outline = 0.8 if state else 2
    axes.add_patch(Circle((place.real, place.imag), radius, fc="#F2F2F2", ec="black", lw=outline))
    axes.text(place.real, place.imag, str(state), ha="center", va="center_baseline", size=_FONT)


def _loop(
    axes: Axes, place: complex, outward: complex, radius: float, reach: float, symbols: list[int]
) -> None:
    turn = cmath.rect(1, 0.45)
    offsets = (radius * turn, reach * turn, reach / turn, radius / turn)
    _arrow(axes, [place + outward * offset for offset in offsets], symbols)


def _arrow(axes: Axes, points: list[complex], symbols: list[int]) -> None:
    """Draw a Bézier curve with three or four control points."""
    from matplotlib.patches import FancyArrowPatch
    from matplotlib.path import Path

    curve = Path.CURVE3 if len(points) == 3 else Path.CURVE4
    path = Path([(p.real, p.imag) for p in points], [Path.MOVETO] + [curve] * (len(points) - 1))
    axes.add_patch(
        FancyArrowPatch(path=path, arrowstyle="-|>", mutation_scale=11, color=_colour(symbols))
    )


def _text(axes: Axes, place: complex, text: str, colour: str, align: str = "center") -> None:
    box = {"facecolor": "white", "edgecolor": "none", "pad": 1.5}
    axes.text(
        place.real, place.imag, text, ha=align, va="center", size=_FONT, color=colour, bbox=box
    )
