"""What a transmitter that learns can choose from, as the columns of a one-state protocol."""

from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from harq_gym import _checks, limits
from harq_gym.envs.feedback.impairments import Impairments
from harq_gym.envs.feedback.protocol import Protocol
from harq_gym.envs.feedback.task import Task
from harq_gym.phy.codes.modulation import MODULATIONS

#: The default powers and rates, as multiples of the highest power and the rate of the paper's rule.
_POWER_STEPS = (0, 0.25, 0.5, 0.625, 0.75, 0.875, 1, 1.25)
_RATE_STEPS = (0.5, 0.75, 1, 1.25)
#: A default rate is at most this share of a constellation's bits.
_MOST_CODE_RATE = 0.9


def powers_of(powers: ArrayLike | None, paper: Task, peak_power: object) -> tuple[float, ...]:
    """Check `powers`, or spread them around those of the `paper`'s rule, up to any peak."""
    if powers is not None:
        return _numbers("powers", powers, 0, limits.MAX_POWER)
    top = paper.max_power * _POWER_STEPS[-1]
    if peak_power is not None:
        top = min(top, _checks.number("peak_power", peak_power, 0, above=True))
    return tuple(top * (step / _POWER_STEPS[-1]) for step in _POWER_STEPS)


def rates_of(rates: ArrayLike | None, paper: Task, link: dict[str, Any]) -> tuple[float, ...]:
    """Check `rates`, or take those that the `link` fixes, or spread them around the `paper`'s."""
    if (rate := link.get("rate")) is not None:
        if rates is not None:
            raise ValueError("rate and rates conflict: give one of them")
        return (_checks.number("rate", rate, limits.MIN_RATE, limits.MAX_RATE),)
    if rates is not None:
        return _numbers("rates", rates, limits.MIN_RATE, limits.MAX_RATE)
    code = Impairments(**{name: link[name] for name in ("modulation", "bler") if name in link})
    if code.bler_rates:
        return code.bler_rates
    if code.bler is not None:
        raise ValueError("rate must be given with bler, since a table describes one code")
    most = _MOST_CODE_RATE * MODULATIONS[code.modulation].bits_per_symbol
    return tuple(min(paper.rate, most / _RATE_STEPS[-1]) * step for step in _RATE_STEPS)


def one_state_protocol(powers: tuple[float, ...], rates: tuple[float, ...]) -> Protocol:
    """A column for each (power, rate, new packet), with the last of these changing fastest."""
    power, rate, restart = zip(*product(powers, rates, (False, True)), strict=True)
    return Protocol([power], [rate], [restart], [[0] * len(power)])


def _numbers(name: str, values: ArrayLike, low: float, high: float) -> tuple[float, ...]:
    listed = np.array(values, dtype=object)
    if listed.ndim != 1 or not listed.size:
        raise ValueError(f"{name} must be a list of numbers; got {values!r:.60}")
    numbers = tuple(_checks.number(f"each of {name}", value, low, high) for value in listed)
    if list(numbers) != sorted(set(numbers)):
        raise ValueError(f"{name} must rise; got {values!r:.60}")
    return numbers
