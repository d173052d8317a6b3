"""The ranges of keywords. Each checks a value, and says in words what it accepts."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from harq_gym import _checks, limits
from harq_gym._ranges import Range, number_or_range
from harq_gym.phy.arrivals import MODELS, as_arrivals, spelling_of
from harq_gym.phy.codes.bler import as_bler, bler_to_json
from harq_gym.phy.codes.mcs_curves import as_curves, curves_to_json
from harq_gym.phy.combining import as_combining
from harq_gym.phy.fading import as_process


class Values(NamedTuple):
    """What a keyword accepts.

    Attributes:
        text: The same in Markdown, for the manual and the command line.
        check: From the keyword's name and a caller's value, to the value that a task keeps.
            It raises a ``ValueError`` that names the keyword.
        to_json: From the value that a task keeps, back to one that `check` takes.
    """

    text: str
    check: Callable[[str, Any], Any]
    to_json: Callable[[Any], Any] = lambda value: value


def literal(value: object) -> str:
    """A value in Markdown, as a caller would write it."""
    if isinstance(value, str):
        return f'`"{value}"`'
    if isinstance(value, bool) or not isinstance(value, int | float):
        return f"`{value}`"
    return f"{value:g}"


def number(
    low: float, high: float = math.inf, *, above: bool = False, below: bool = False
) -> Values:
    """A finite float from `low` to `high`. `above` and `below` exclude the ends."""
    end = f"below {high:g}" if below else f"{high:g}"
    if high == math.inf:
        text = f"above {low:g}" if above else f"{low:g} or more"
    else:
        text = f"above {low:g}, up to {end}" if above else f"{low:g} to {end}"
    return Values(text, partial(_checks.number, low=low, high=high, above=above, below=below))


def integer(low: int, high: float = math.inf) -> Values:
    """A whole number from `low` to `high`."""
    text = f"{low:,} to {high:,}" if high < math.inf else f"{low:,} or more"
    return Values(text, partial(_checks.integer, low=low, high=high))


def or_range(numbers: Values) -> Values:
    """One of `numbers`, or a range of them, which a task keeps as a `Range`."""
    return Values(
        f"{numbers.text}, or a [range](links.md#ranges)",
        check=partial(number_or_range, check=numbers.check),
        to_json=lambda value: str(value) if isinstance(value, Range) else value,
    )


def choice(*options: str) -> Values:
    """One of these names, in any letter case."""
    *others, last = map(literal, options)
    return Values(f"{', '.join(others)} or {last}", partial(_checks.choice, options=options))


def also(values: Values, *extras: str | None) -> Values:
    """One of `values`, or one of `extras`, which pass as they are."""

    def check(name: str, value: object) -> Any:
        if isinstance(value, str | None) and value in extras:
            return value
        return values.check(name, value)

    text = ", or ".join([values.text, *map(literal, extras)])
    return Values(text, check, values.to_json)


def is_list(value: Any) -> bool:
    """Whether a caller gave several values, in a list or anything like one."""
    return isinstance(value, list | tuple | range) or np.ndim(value) > 0


def common(kept: Any) -> Any:
    """The one value of a tuple whose entries are all equal. Anything else is returned as it is."""
    if isinstance(kept, tuple) and all(each == kept[0] for each in kept):
        return kept[0]
    return kept


def list_of(entry: Values, most: int) -> Values:
    """From 1 to `most` entries, which a task keeps as a tuple."""

    def check(name: str, value: Any) -> tuple[Any, ...]:
        if not is_list(value) or not 1 <= len(value) <= most:
            raise ValueError(f"{name} must be a list of 1 to {most:,} numbers; got {value!r:.60}")
        return tuple(entry.check(f"each of {name}", each) for each in value)

    def to_json(kept: tuple[Any, ...]) -> list[Any]:
        return [entry.to_json(each) for each in kept]

    return Values(f"a list, each {entry.text}", check, to_json)


FLAG = Values("`True` or `False`", _checks.flag)
SNR_DB = number(limits.MIN_SNR_DB, limits.MAX_SNR_DB)
GAIN_DB = or_range(number(-limits.MAX_GAIN_DB, limits.MAX_GAIN_DB))
RATE = number(limits.MIN_RATE, limits.MAX_RATE)
MAX_OUTAGE = number(0, 1, above=True)
COMBINING = Values(
    '`"alo"` (`"type-i"`), `"rtd"` (`"chase"`) or `"inr"` (`"ir"`)',
    check=lambda _, value: as_combining(value),
    to_json=lambda combining: combining.name,
)
FADING = Values(
    "`rayleigh`, `rician:K`, `nakagami:M`, `scipy:NAME,ARG`, `gauss-markov:RHO`, `jakes:DOPPLER`, "
    "[`jakes:LOW..HIGH`](links.md#ranges) or `trace:PATH`, or in Python a "
    "[model or a frozen SciPy distribution](links.md#fading)",
    check=lambda _, value: as_process(value),
    to_json=lambda process: process.spelling or process,
)
ARRIVALS = Values(
    ", ".join(map(literal, MODELS)) + " or `trace:PATH`", check=as_arrivals, to_json=spelling_of
)
BLER = Values(
    "a [table](links.md#codes), or `{rate: table, ...}`",
    check=lambda _, value: as_bler(value),
    to_json=bler_to_json,
)
BLER_BY_MCS = Values(
    "a [table](links.md#codes), `{rate: table, ...}`, or "
    "[a file with a curve for each MCS](files.md#a-curve-for-each-mcs)",
    check=lambda _, value: as_curves(value),
    to_json=curves_to_json,
)
