"""What every learner offers."""

from collections.abc import Callable
from typing import Any, Protocol

from harq_gym._types import Array
from harq_gym.budget import BudgetController
from harq_gym.task import Task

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
        """What was learned."""

    def load_weights(self, weights: dict[str, Array]) -> None:
        """The inverse of `weights`."""


def make_learner(algo: str, task: Task, settings: dict[str, Any], seed: int) -> Learner:
    """Return an untrained learner. Only the deep ones import torch."""
    if algo == "tabular":
        from harq_gym.agents._tabular import TabularLearner

        return TabularLearner(task, settings, seed)
    from harq_gym.agents._deep import DeepLearner

    return DeepLearner(algo, task, settings, seed)
