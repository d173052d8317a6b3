"""What every learner offers, and the policies that it gives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from harq_gym._types import Array
from harq_gym.core.budget import BudgetController
from harq_gym.core.policy import TaskPolicy
from harq_gym.core.task import BaseTask

#: Told the slots, bits and energy of each step. Returns the share of the run that is done.
Meter = Callable[[int, float, float], float]


class PowerBias(NamedTuple):
    """A charge on power that calibration takes off each action's score.

    It is `amount`, or with probability `share` it is `other`. A negative one favours power.
    """

    amount: float = 0.0
    other: float = 0.0
    share: float = 0.0


#: Pickled agents name the class so.
Tilt = PowerBias


class Chooser(ABC):
    """Ranks a task's actions.

    Attributes:
        takes_bias: Whether a power bias can change what `choose` does. Calibration needs that.
    """

    task: BaseTask
    takes_bias = True

    @abstractmethod
    def choose(self, rows: Array, bias: float) -> Array:
        """The best action for each of ``task.rows``, once the highest power is charged `bias`."""


class Learner(Chooser):
    """A model-free learner. It knows the task's spaces, and learns the rest by playing.

    Attributes:
        model: The object that learns.
    """

    model: Any

    @abstractmethod
    def learn(self, controller: BudgetController, meter: Meter, played: int) -> None:
        """Play the `slots` of the settings, less those `played` before an interruption."""

    @abstractmethod
    def weights(self) -> dict[str, Array]:
        """What was learned, from which the learner can be built again."""

    def first_controller(self, span: float) -> BudgetController:
        """Where dual ascent starts. The price stays within a factor `span` of that."""
        return BudgetController.for_task(self.task, span)

    def policies(self) -> Policies:
        """Its policies as it stands now."""
        return Policies(self)


class Policies:
    """A learner's greedy policy at any power bias.

    Attributes:
        tabulated: Whether those are tables, which are quick to play and need no torch.
        settling_slots: How long they must play before their memory has filled.
    """

    tabulated = False
    settling_slots = 0

    def __init__(self, learner: Chooser) -> None:
        self.task = learner.task
        self.learner = learner

    def __call__(self, bias: PowerBias) -> TaskPolicy:
        return LearnerPolicy(self.learner, bias)

    def greedy(self, slots: int) -> TaskPolicy:
        """The policy with no power bias, in whichever form is quicker to play for `slots`."""
        return self(PowerBias())


class LearnerPolicy(TaskPolicy):
    """Asks the learner at each step, so it needs no table."""

    def __init__(self, learner: Chooser, bias: PowerBias) -> None:
        self.task = learner.task
        self._learner = learner
        self._bias = bias
        self.seed(0)

    def act(self, rows: Array) -> Array:
        bias = self._bias
        actions = self._learner.choose(rows, bias.amount)
        if not bias.share:
            return actions
        return self._mix(actions, self._learner.choose(rows, bias.other), bias.share)
