"""A setting that each link draws anew at each reset. Its text is ``"LOW..HIGH"``."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from harq_gym._types import Floats

SEPARATOR = ".."


@dataclass(frozen=True)
class Range:
    """The numbers from `low` to `high`, which is above it."""

    low: float
    high: float

    def __str__(self) -> str:
        return SEPARATOR.join(repr(end).removesuffix(".0") for end in (self.low, self.high))

    def __repr__(self) -> str:
        return repr(str(self))


def number_or_range(
    name: str, value: object, check: Callable[[str, object], float]
) -> float | Range:
    """Return a number or a range, whose ends pass `check`. Equal ends are that number.

    >>> from harq_gym._checks import number
    >>> number_or_range("load", "1..3", number).high, number_or_range("load", "2..2", number)
    (3.0, 2.0)
    """
    if not isinstance(value, str | Range):
        return check(name, value)
    text = str(value)
    written = written_ends(text)
    if not written:
        raise ValueError(f"{name} must be a finite number, or a range 'LOW..HIGH'; got {text!r}")
    low = check(f"the low end of {name}", written[0])
    high = check(f"the high end of {name}", written[1])
    if low > high:
        raise ValueError(f"{name} has the range {text!r} backwards; write {Range(high, low)!r}")
    return Range(low, high) if low < high else low


def written_ends(text: str) -> tuple[float, float] | None:
    """The two numbers of a range's text, unchecked. None for any other text."""
    if "..." in text:  # The third dot could belong to either end.
        return None
    try:
        low, high = map(float, text.split(SEPARATOR))
    except ValueError:
        return None
    return low, high


def ends(value: float | Range) -> tuple[float, float]:
    """The least and the greatest value that a link can have."""
    return (value.low, value.high) if isinstance(value, Range) else (value, value)


def middle(value: float | Range) -> float:
    """The middle of a range, or a fixed value itself."""
    return sum(ends(value)) / 2


def quantiles(value: float | Range, shares: Floats) -> Floats:
    """The values at these shares of the way from the low end to the high one."""
    low, high = ends(value)
    return low + (high - low) * shares


def draw_uniform(values: Sequence[float | Range], links: int, rng: np.random.Generator) -> Floats:
    """A draw of each value for each link, of shape (values, links)."""
    return np.array([quantiles(value, rng.random(links)) for value in values])


def any_range(*values: object) -> bool:
    """Whether any of these is a range."""
    return any(isinstance(value, Range) for value in values)
