"""Check what a rule declares and what it decides. `who` is the rule's name, for the message."""

from collections.abc import Sequence

import numpy as np

from harq_gym import _checks
from harq_gym._types import Array, Bools, Floats, Ints
from harq_gym.baselines.search import Parameter
from harq_gym.envs.downlink.keywords import FEEDBACK_KEYWORDS
from harq_gym.envs.downlink.settings import KEYWORDS

#: `tune` takes a parameter to hold as a keyword, beside these.
_TAKEN_NAMES = (*KEYWORDS, *FEEDBACK_KEYWORDS, "scheme", "env_id", "seed", "effort", "progress")
#: A user with nothing to send has a priority of minus infinity, which must lose to any other.
_LEAST_PRIORITY = np.finfo(float).min


def declared(who: str, parameters: object) -> list[Parameter]:
    """What `tunable` returned, if it is a list of parameters that can be searched and held."""
    if not isinstance(parameters, Sequence) or any(
        not isinstance(each, Parameter) for each in parameters
    ):
        raise ValueError(f"{who}.tunable must return a list of Parameter; got {parameters!r:.80}")
    names = [each.name for each in parameters]
    for each in parameters:
        try:
            _check_name(each.name, names)
            _check_range(each)
        except ValueError as error:
            raise ValueError(f"{who}'s parameter {each.name!r}: {error}") from None
    return list(parameters)


def _check_name(name: object, names: Sequence[str]) -> None:
    if not isinstance(name, str) or not name.isidentifier():
        raise ValueError("its name must be one that Python takes as a keyword argument")
    if name in _TAKEN_NAMES:
        raise ValueError("that is a keyword of tune or of gym.make; choose another name")
    if names.count(name) > 1:
        raise ValueError("it is declared twice")


def _check_range(parameter: Parameter) -> None:
    low = _checks.number("low", parameter.low)
    high = _checks.number("high", parameter.high)
    if low > high:
        raise ValueError(f"its range is empty: low is {low:g}, and high is {high:g}")
    if parameter.log and low <= 0:
        raise ValueError(f"with log=True, low must be above 0; got {low:g}")
    if parameter.integer and not (low.is_integer() and high.is_integer()):
        raise ValueError(f"with integer=True, low and high must be whole; got {low:g}, {high:g}")
    if np.ndim(parameter.start):
        raise ValueError("start must be one number; declare a parameter for each entry")
    _checks.number("start", parameter.start, low, high)
    if parameter.step is not None:
        _checks.number("step", parameter.step, 0, above=True)


def constant_power(who: str, parameter: Parameter, powers: Sequence[float]) -> None:
    """Refuse a parameter named ``power`` that cannot be the power of every block."""
    levels = set(powers) - {0}
    if parameter.low < min(levels) or parameter.high > max(levels):
        raise ValueError(
            f"{who}'s parameter 'power' is the power of every block, so it must lie within the "
            f"task's powers, from {min(levels):g} to {max(levels):g}. If it means something else, "
            "choose another name"
        )


def mcs(who: str, decided: object, ready: Bools, rates: int) -> Ints:
    """Indices into the task's `rates` rates. Whole floats such as 2.0 pass."""
    values = _numbers(f"{who}.mcs", decided, ready)
    valid = (values >= 0) & (values < rates)
    if values.dtype.kind == "f":
        valid &= values == np.rint(values)
    if not valid.all():
        values = np.broadcast_to(values, ready.shape)
        if (wrong := values[ready & ~valid]).size:
            raise ValueError(
                f"{who}.mcs must return whole numbers from 0 to {rates - 1}, which are indices "
                f"into the task's rates; got {float(wrong[0]):g}"
            )
        values = np.where(valid, values, 0)
    return values.astype(np.int64, copy=False)


def snr(who: str, given: object, ready: Bools) -> None:
    """Refuse an SNR of NaN, which would pass for one that supports every rate."""
    if (np.isnan(np.asarray(given)) & ready).any():
        raise ValueError(f"{who} asked which MCS an SNR of NaN supports")


def power(who: str, decided: object, ready: Bools) -> Floats:
    """Linear powers."""
    return _without_nan(f"{who}.power", decided, ready)


def priority(who: str, decided: object, ready: Bools) -> Floats:
    """Priorities, of which the highest is that of a user with something to send, if any has."""
    values = _without_nan(f"{who}.priority", decided, ready)
    return np.where(ready, np.maximum(values, _LEAST_PRIORITY), -np.inf)


def _without_nan(method: str, decided: object, ready: Bools) -> Floats:
    values = _numbers(method, decided, ready).astype(float, copy=False)
    if (np.isnan(values) & ready).any():
        raise ValueError(f"{method} returned NaN for a user who has something to send")
    return values


def _numbers(method: str, decided: object, ready: Bools) -> Array:
    """`decided` as an array that broadcasts to the shape of `ready`, which is (links, users)."""
    values = np.asarray(decided)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{method} must return real numbers; got {decided!r:.60}")
    sizes = zip(reversed(values.shape), reversed(ready.shape), strict=False)
    if values.ndim > ready.ndim or any(size not in (1, wanted) for size, wanted in sizes):
        raise ValueError(
            f"{method} must return the shape (links, users), here {ready.shape}, or one that "
            f"broadcasts to it; got {values.shape}"
        )
    return values
