"""The policies of a learner with memory."""

from typing import Any

from harq_gym._types import Array
from harq_gym.agents._memory import Memory
from harq_gym.agents.learner import Chooser, LearnerPolicy, Policies, PowerBias
from harq_gym.core.policy import TaskPolicy


class RememberingPolicy(LearnerPolicy):
    """The learner chooses from the longer rows that `memory` gives."""

    def __init__(self, learner: Chooser, bias: PowerBias, memory: Memory) -> None:
        super().__init__(learner, bias)
        self._memory = memory

    def act(self, rows: Array) -> Array:
        """The actions in an episode's first slot."""
        return super().act(self._memory.advance(rows, None, None)[0])

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, Any]:
        """Return the actions, and the memory as an array with a row for each link.

        Pass that back as `state` in the next slot, or the policy begins afresh. It also does so on
        the links where `episode_start` is true.
        """
        longer, state = self._memory.advance(self.task.rows(observation), state, episode_start)
        shape = (*self.task.batch_shape(observation), *self.task.action_shape)
        return super().act(longer).reshape(shape), state


class RememberingPolicies(Policies):
    def __init__(self, learner: Chooser, memory: Memory) -> None:
        super().__init__(learner)
        self._memory = memory
        if not self.task.episode_slots:  # Otherwise it begins afresh in each episode anyway.
            self.settling_slots = memory.signals.settling_slots

    def __call__(self, bias: PowerBias) -> TaskPolicy:
        return RememberingPolicy(self.learner, bias, self._memory)
