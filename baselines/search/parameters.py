"""Named parameters, and the vectors that stand for them inside a search."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from harq_gym import _checks
from harq_gym._types import Array, Floats

#: One candidate: a number, or an array of them, for each parameter's name.
Values = Mapping[str, Any]
_STEPS_IN_A_RANGE = 8


@dataclass(frozen=True, eq=False)
class Parameter:
    """A number that a search may choose, or an array of such numbers.

    Attributes:
        name: Its key in a candidate, and in a rule's ``parameters``.
        unit: What it is measured in, for the reader.
        start: A fair value. An array makes the parameter an array of that shape, which a `Rule`
            does not take.
        low, high: Its range, ends included.
        step: A change that is worth trying. By default it is an eighth of the range.
        log: Whether it moves by factors. `step` is then a change of its natural logarithm.
        integer: Whether it is a whole number.
    """

    name: str
    unit: str
    start: float | Floats
    low: float
    high: float
    step: float | None = None
    log: bool = False
    integer: bool = False

    def checked(self, value: object) -> float:
        """A caller's value for this parameter, which must be one number within its range."""
        if self.integer:
            return _checks.integer(self.name, value, int(self.low), self.high)
        return _checks.number(self.name, value, self.low, self.high)


def stacked(candidates: Sequence[Values]) -> dict[str, Array]:
    """An array for each name, with the candidates on its first axis."""
    return {name: np.array([each[name] for each in candidates]) for name in candidates[0]}


class Space:
    """The free parameters as one vector, which is 0 at their starts and counts in their steps.

    Attributes:
        names: The parameter that each coordinate belongs to.
        low, high: The ends of each coordinate's range.
        integer: Which coordinates stand for whole numbers.
    """

    def __init__(self, parameters: Sequence[Parameter], held: Values) -> None:
        by_name = {each.name: each for each in parameters}
        _checks.known_keys("parameter", held, by_name)
        self._held = {name: by_name[name].checked(value) for name, value in held.items()}
        self._free = [each for each in parameters if each.name not in held]
        self._shapes = [np.shape(each.start) for each in self._free]
        sizes = [np.size(each.start) for each in self._free]
        self._places = [slice(e - n, e) for e, n in zip(np.cumsum(sizes), sizes, strict=True)]

        def column(field: str, dtype: type = float) -> Array:
            return np.repeat(np.array([getattr(each, field) for each in self._free], dtype), sizes)

        self.names = column("name", object)
        self.integer, self._log = column("integer", bool), column("log", bool)
        self._ends = column("low"), column("high")
        low, high = map(self._scaled, self._ends)
        self._origin = np.clip(self._scaled(self._flat({})), low, high)
        default_steps = np.maximum((high - low) / _STEPS_IN_A_RANGE, np.finfo(float).eps)
        self._steps = np.where(np.isnan(column("step")), default_steps, column("step"))
        self.low, self.high = ((end - self._origin) / self._steps for end in (low, high))

    def values(self, point: Floats) -> dict[str, Any]:
        """The candidate at `point`, or at the nearest point within the ranges."""
        flat = self._origin + self._steps * np.clip(point, self.low, self.high)
        np.exp(flat, out=flat, where=self._log)
        flat = np.clip(flat, *self._ends)
        values: dict[str, Any] = dict(self._held)
        for each, shape, place in zip(self._free, self._shapes, self._places, strict=True):
            value = np.rint(flat[place]).astype(int) if each.integer else flat[place]
            values[each.name] = value.reshape(shape) if shape else value.item()
        return values

    def point(self, values: Values) -> Floats:
        """The point of these values. A parameter that they lack is at its start."""
        point = (
            self._scaled(np.clip(self._flat(values), *self._ends)) - self._origin
        ) / self._steps
        return np.asarray(point)

    def _flat(self, values: Values) -> Floats:
        parts = [np.ravel(values.get(each.name, each.start)) for each in self._free]
        return np.concatenate([np.zeros(0), *parts])

    def _scaled(self, flat: Floats) -> Floats:
        return np.log(flat, out=flat.copy(), where=self._log)
