"""An action's space, its validation and its meaning. Read them from ``task.actions``."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from harq_gym._types import Array, Bools, Floats

_SLACK = 1e-6  # Rescaling wrappers can overshoot [-1, 1] by a rounding error.
_INTEGERS = frozenset({int, np.int64, np.int32})


class Actions(ABC):
    """What the receiver can send back to the transmitter.

    Attributes:
        discrete: Whether an action is one of `levels` symbols, and not a number.
        shape, dtype: Of one action, as `predict` returns it.
        levels: The number of feedback symbols, which is infinite if `discrete` is false.
        powers: Linear powers by (transmitter state, level). A codebook's state is the attempt.
            It is empty if `discrete` is false.
        max_power: The highest power that an action can ask for.
    """

    discrete: ClassVar[bool]
    shape: ClassVar[tuple[int, ...]]
    dtype: ClassVar[type[np.number[Any]]]
    levels: float
    powers: Floats
    max_power: float
    _description: str

    @abstractmethod
    def space(self) -> gym.Space[Any]:
        """A new action space."""

    def check(self, actions: object, links: int) -> Array:
        """Return one action for each of `links` links as a flat array, or say what is wrong."""
        try:
            array = np.asarray(actions)
        except ValueError:
            array = np.empty(0)
        if (
            array.size != links
            or array.dtype.kind not in "biuf"
            or (links > 1 and len(array) != links)
        ):
            raise ValueError(f"{self._wanted(links)}; got {actions!r:.80}")
        return self._converted(array.ravel())

    def check_one(self, action: Any) -> Any:
        """Return one link's action as a Python number."""
        return self.check(action, 1).item()

    @abstractmethod
    def _converted(self, actions: Array) -> Array:
        """Check the values of a flat array, and return it in the simulator's type."""

    def _require(self, valid: Bools, actions: Array) -> None:
        if not valid.all():
            link, links = int(np.argmin(valid)), len(actions)
            where = f" for link {link}" if links > 1 else ""
            raise ValueError(f"{self._wanted(links)}; got {actions[link]}{where}")

    def _wanted(self, links: int) -> str:
        each = f" for each of {links} links" if links > 1 else ""
        return f"action must be one {self._description}{each}"


class Levels(Actions):
    """A feedback symbol, which picks a column of the transmitter's tables."""

    discrete, shape, dtype = True, (), np.int64
    levels: int

    def __init__(self, powers: ArrayLike) -> None:
        self.powers = np.array(powers, dtype=float)
        self.powers.flags.writeable = False
        self.levels, self.max_power = self.powers.shape[1], float(self.powers.max())
        self._description = f"integer level from 0 to {self.levels - 1}"

    def space(self) -> gym.Space[Any]:
        return gym.spaces.Discrete(self.levels)

    def check_one(self, action: Any) -> Any:
        if type(action) in _INTEGERS and 0 <= (level := int(action)) < self.levels:
            return level
        return super().check_one(action)

    def _converted(self, actions: Array) -> Array:
        if actions.dtype.kind != "f":
            levels = actions.astype(np.int64, copy=False)
            unsigned = levels.view(np.uint64)  # A negative level becomes huge, so one pass does.
            if unsigned.item(unsigned.argmax()) < self.levels:
                return levels
        whole = actions == np.floor(actions)
        self._require((actions >= 0) & (actions < self.levels) & whole, actions)
        return actions.astype(np.int64)


class Amplitudes(Actions):
    """A number a in [-1, 1], which sends ``max_power * ((a + 1) / 2) ** 2``."""

    discrete, shape, dtype = False, (1,), np.float32

    def __init__(self, peak: float) -> None:
        self.levels, self.powers, self.max_power = math.inf, np.empty((0, 0)), peak
        self._description = "number from -1 to 1"

    def space(self) -> gym.Space[Any]:
        return gym.spaces.Box(-1.0, 1.0, (1,), np.float32)

    def power(self, action: Floats) -> Floats:
        """The linear power that an action sends."""
        amplitude = (action + 1.0) * 0.5
        return self.max_power * amplitude * amplitude

    def action_for(self, power: float | Floats) -> Array:
        """The float32 action that sends at least `power`, or else the peak."""
        exact = 2 * np.sqrt(np.minimum(power / self.max_power, 1)) - 1
        rounded_up = np.where(power > 0, np.minimum(exact + 2.4e-7, 1), -1)
        return rounded_up.astype(np.float32)

    def check_one(self, action: Any) -> Any:
        usual = type(action) is np.ndarray and action.size == 1 and action.dtype.kind == "f"
        if usual and -1 <= (number := action.item()) <= 1:
            return float(number)
        return super().check_one(action)

    def _converted(self, actions: Array) -> Array:
        numbers = actions.astype(float)
        self._require(np.abs(numbers) <= 1 + _SLACK, actions)
        return numbers.clip(-1.0, 1.0)
