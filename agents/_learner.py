"""What every learner offers."""

from collections.abc import Callable
from typing import Any, Protocol

from harq_gym._types import Array
from harq_gym.budget import BudgetController

#: Told the slots, bits and energy of each step. Returns the share of the run that is done.
Meter = Callable[[int, float, float], float]


class Learner(Protocol):
    """A model-free learner. It knows the task's spaces, and learns the rest by playing."""

    @property
    def model(self) -> Any:
        """The object that learns."""

    def learn(self, controller: BudgetController, meter: Meter) -> None:
        """Play the `slots` of the settings."""

    def preferences(self, rows: Array) -> Array:
        """For each observation, a score for each level, or else the continuous action."""

    def weights(self) -> dict[str, Array]:
        """What was learned, from which the learner can be built again."""
