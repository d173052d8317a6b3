"""Argument checks whose errors name the argument and what it accepts."""

import difflib
import math
import numbers
from collections.abc import Collection, Iterable

import numpy as np


class UnknownSettingError(TypeError, ValueError):
    """A keyword that nothing reads: a ``TypeError`` in a call, a ``ValueError`` in a file."""


def number(
    name: str,
    value: object,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    above: bool = False,
    below: bool = False,
) -> float:
    """Return `value` as a finite float in [low, high]; `above` and `below` exclude the ends."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        x = float(value)
        if (
            math.isfinite(x)
            and (x > low if above else x >= low)
            and (x < high if below else x <= high)
        ):
            return x
    limits = []
    if low > -math.inf:
        limits.append(f" {'above' if above else 'at least'} {low:g}")
    if high < math.inf:
        limits.append(f" {'below' if below else 'at most'} {high:g}")
    wanted = f",{' and'.join(limits)}" if limits else ""
    raise ValueError(f"{name} must be a finite number{wanted}; got {value!r}")


def integer(name: str, value: object, low: int, high: float = math.inf) -> int:
    """Return `value` as an int in [low, high]. Whole floats such as 2.0 pass."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        x = float(value)
        if x.is_integer() and low <= x <= high:
            return int(value) if isinstance(value, numbers.Integral) else int(x)
    wanted = f"from {low:,} to {int(high):,}" if high < math.inf else f"of at least {low:,}"
    raise ValueError(f"{name} must be an integer {wanted}; got {value!r}")


def flag(name: str, value: object) -> bool:
    """Return `value` if it is true or false, and not merely truthy."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise ValueError(f"{name} must be True or False; got {value!r}")


def suggestion(word: object, options: Iterable[str]) -> str:
    """Return " Did you mean ...?" for the option nearest to `word`, or nothing if none is near."""
    near = difflib.get_close_matches(str(word), list(options), n=1)
    return f" Did you mean {near[0]!r}?" if near else ""


def choice(name: str, value: object, options: Collection[str]) -> str:
    """Return the option that `value` names, in any letter case."""
    for option in options:
        if isinstance(value, str) and value.lower() == option.lower():
            return option
    listed = ", ".join(map(repr, options))
    raise ValueError(f"{name} must be one of {listed}; got {value!r}.{suggestion(value, options)}")


def known_keys(
    what: str, keys: Iterable[str], accepted: Collection[str], lead: str = "unknown"
) -> None:
    """Refuse the first of `keys` that is not accepted."""
    for key in keys:
        if key not in accepted:
            raise UnknownSettingError(
                f"{lead} {what} {key!r}.{suggestion(key, accepted)} "
                f"Accepted: {', '.join(accepted) or 'none'}"
            )
