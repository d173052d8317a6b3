"""What a family of tasks may offer the learners: settings, features and tables."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Generic

from gymnasium.spaces import flatdim

from harq_gym._types import Array, Floats
from harq_gym.agents.learner import Learner
from harq_gym.core.policy import TaskPolicy
from harq_gym.core.task import BaseTask, TaskT


class Learning(Generic[TaskT]):
    """A part of a `harq_gym.families.family.Family`. By default a task gets the plain network.

    Attributes:
        trains_with_hindsight: Whether its learners' critics are told more than the observation.
    """

    trains_with_hindsight: ClassVar[bool] = False

    def learner_settings(self, algo: str, task: TaskT) -> dict[str, Any]:
        """The learner's defaults that differ on this task, and any that it adds."""
        return {}

    def why_no_table(self, task: TaskT) -> str | None:
        """Why the tabular learner cannot list the task's states, or None if it can."""
        return f"{task.env_id} offers no table of states"

    def learner(
        self,
        algo: str,
        task: TaskT,
        settings: dict[str, Any],
        seed: int,
        weights: dict[str, Array] | None,
    ) -> Learner | None:
        """A learner with the family's own features or table. None asks for the plain network."""
        return None

    def network(self, algo: str, task: TaskT) -> tuple[Any, dict[str, Any]] | None:
        """The `policy` and `policy_kwargs` that give the family's features to any model."""
        return None

    def signals(self, task: TaskT) -> Any:
        """What a memory keeps of the task's rows, as a `harq_gym.agents._memory.Signals`."""
        from harq_gym.agents._memory import Signals

        return Signals(flatdim(task.observation_space()))

    def action_costs(self, task: TaskT) -> Callable[[Array], Floats] | None:
        """From observations to each discrete action's cost, as a share of the highest."""
        return None

    def read_table(self, body: Mapping[str, Any], task: TaskT) -> TaskPolicy:
        """The inverse of `TaskPolicy.table_body`."""
        raise ValueError(f"{task.env_id} offers no table of states")


def learning(task: BaseTask) -> Learning[Any]:
    """What a task's family offers the learners."""
    family: Learning[Any] = task.family
    return family
