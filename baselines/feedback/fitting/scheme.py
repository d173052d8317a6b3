"""What a scheme is, and the kinds of parameter that schemes share."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from harq_gym._types import Floats
from harq_gym.baselines.feedback.fitting.design import Design
from harq_gym.baselines.feedback.fitting.link import OneSlot
from harq_gym.baselines.search import Parameter
from harq_gym.envs.feedback.protocol import Description

#: The usual change that a search tries first: of a natural logarithm, and the same in dB.
STEP = 0.3
DB = 10 / math.log(10)
STEP_DB = STEP * DB
#: The parameter that sets a scheme's rates. A search first scans it over a wide range.
DESIGN_GAIN = "design_gain"
#: How far a parameter may go from its start, in steps.
_REACH = 16
#: An exact receiver takes a margin within this of 0 dB as none, and any other starts from this.
_DEAD_ZONE_DB, _FIRST_MARGIN_DB = 0.9, 0.55


class Scheme(NamedTuple):
    """Protocols of one form on one link.

    Attributes:
        name: What a result's record calls it.
        parameters: What a search may choose.
        build: Makes one protocol, from a keyword for each parameter.
        rule: Describes that protocol, if its tables are too long to read.
        outer_loop: Whether its receiver moves its margin by OLLA.
    """

    name: str
    parameters: Sequence[Parameter]
    build: Callable[..., Design]
    rule: Callable[..., Description] | None = None
    outer_loop: bool = False


def positive(name: str, unit: str, start: float | Floats, step: float = STEP) -> Parameter:
    """A parameter that moves by factors, over a wide range."""
    reach = math.exp(_REACH * step)
    low, high = float(np.min(start)) / reach, float(np.max(start)) * reach
    return Parameter(name, unit, start, low, high, step, log=True)


def signed(name: str, unit: str, start: float | Floats, step: float) -> Parameter:
    """A parameter that moves by sums, over a wide range."""
    low, high = float(np.min(start)) - _REACH * step, float(np.max(start)) + _REACH * step
    return Parameter(name, unit, start, low, high, step)


def offsets_db(name: str, *shape: int, step: float = STEP_DB) -> Parameter:
    """A number of dB, or a table of them, that starts at 0."""
    return signed(name, "dB", np.zeros(shape), step)


def power_and_rate(start: OneSlot, attempts: int) -> list[Parameter]:
    """A `power`, and the `design_gain` at which one slot of that power would carry the rate.

    A change of power then takes the rate along, so that the same gains decode. The design gain's
    step lets a scan reach `attempts` times the rate of one slot.
    """
    stride = max(1 + attempts / 2, (attempts - 1) * start.rate * math.log(2) / 2)
    return [
        positive("power", "linear", start.power),
        positive(DESIGN_GAIN, "linear", start.design_gain, STEP * stride),
    ]


def from_db(db: float | Floats) -> Floats:
    """The linear factor."""
    return np.asarray(np.exp(db / DB))


def margin(exact: bool, margin_db: float | Floats) -> Floats:
    """The factor by which a receiver wants the gain to exceed what would just decode.

    An exact receiver's best margin is often none, with a linear loss on either side, where a noisy
    search would never settle. So it gets none over a range of `margin_db`.
    """
    if exact:
        return from_db(margin_db - np.clip(margin_db, -_DEAD_ZONE_DB, _DEAD_ZONE_DB))
    return from_db(margin_db + _FIRST_MARGIN_DB)


def stretched(knots: Floats, size: int) -> Floats:
    """Interpolate the last axis, linearly, to `size` values. Long tables so take few parameters."""
    return knots if knots.shape[-1] == size else knots @ _interpolation(knots.shape[-1], size)


@cache
def _interpolation(knots: int, size: int) -> Floats:
    distance = np.linspace(0, knots - 1, size) - np.arange(knots)[:, None]
    return np.asarray(np.maximum(1 - np.abs(distance), 0))
