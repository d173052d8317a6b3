"""A keyword such as ``fading=``: one value for all users, or a list with one for each."""

from collections.abc import Callable
from typing import Any

from harq_gym.phy.fading.trace import Trace


def map_users(function: Callable[[Any], Any], given: Any) -> Any:
    """The result for the one value, or a list with the result for each."""
    if isinstance(given, list | tuple):
        return [function(each) for each in given]
    return function(given)


def traces_in(fading: object) -> list[Trace]:
    """Those of the values that are traces."""
    values = fading if isinstance(fading, list | tuple) else [fading]
    return [each for each in values if isinstance(each, Trace)]


def split_traces(fading: Any, fraction: float) -> tuple[Any, Any]:
    """`fading` with the first part of each trace, and with the rest. That is None with no trace."""
    if not traces_in(fading):
        return fading, None

    def part(index: int) -> Any:
        return map_users(
            lambda each: each.split(fraction)[index] if isinstance(each, Trace) else each, fading
        )

    return part(0), part(1)
