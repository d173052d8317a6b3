"""An action's space, its validation and its meaning. Read them from ``task.actions``."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from harq_gym._types import Array, Floats
from harq_gym.core.actions import ActionSet, Choices

_SLACK = 1e-6  # Rescaling wrappers can overshoot [-1, 1] by a rounding error.


class Actions(ActionSet):
    """What the receiver can send back to the transmitter.

    Attributes:
        levels: The number of feedback symbols, which is infinite if `discrete` is false.
        powers: Linear powers by (transmitter state, level). A codebook's state is the attempt.
            It is empty if `discrete` is false.
        max_power: The highest power that an action can ask for.
    """

    levels: float
    powers: Floats
    max_power: float


class Levels(Choices, Actions):
    """A feedback symbol, which picks a column of the transmitter's tables."""

    levels: int

    def __init__(self, powers: ArrayLike) -> None:
        self.powers = np.array(powers, dtype=float)
        self.powers.flags.writeable = False
        self.levels = self.powers.shape[1]
        self.max_power = float(self.powers.max())
        super().__init__(self.levels, "level")


class Amplitudes(Actions):
    """A number a in [-1, 1], which sends ``max_power * ((a + 1) / 2) ** 2``."""

    discrete = False
    shape = (1,)
    dtype = np.float32

    def __init__(self, peak: float) -> None:
        self.levels = math.inf
        self.powers = np.empty((0, 0))
        self.max_power = peak
        self._description = "number from -1 to 1"

    def space(self) -> gym.Space[Any]:
        return gym.spaces.Box(-1.0, 1.0, (1,), np.float32)

    def power(self, action: Floats) -> Floats:
        """The linear power that an action sends."""
        amplitude = (action + 1.0) * 0.5
        return self.max_power * amplitude * amplitude

    def action_for(self, power: float | Floats) -> Array:
        """The float32 action that sends at least `power`, or else the peak."""
        if not (valid := np.asarray(power >= 0)).all():
            raise ValueError(
                f"power must be linear, and at least 0; got {np.asarray(power)[~valid][0]}"
            )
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
