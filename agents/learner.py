"""What every learner offers."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from harq_gym._types import Array, Floats
from harq_gym.core.budget import BudgetController

#: Told the slots, bits and energy of each step. Returns the share of the run that is done.
Meter = Callable[[int, float, float], float]


class Preferences(NamedTuple):
    """How a learner ranks its choices, with a row for each observation.

    Attributes:
        scores: Higher is better. A learner that gives one continuous action has one column.
        actions: The continuous action of each choice. None if the choices are the task's levels.
    """

    scores: Floats
    actions: Array | None = None


class Learner(Protocol):
    """A model-free learner. It knows the task's spaces, and learns the rest by playing."""

    @property
    def model(self) -> Any:
        """The object that learns."""

    @property
    def choices(self) -> int:
        """The number of columns in its `preferences`."""

    def learn(self, controller: BudgetController, meter: Meter, played: int) -> None:
        """Play the `slots` of the settings, less those `played` before an interruption."""

    def preferences(self, rows: Array) -> Preferences:
        """Rank the choices for a batch of observations."""

    def weights(self) -> dict[str, Array]:
        """What was learned, from which the learner can be built again."""
