"""The deep learners of the downlink."""

from functools import cached_property
from typing import Any

from harq_gym import _extras
from harq_gym._types import Array, Floats
from harq_gym.agents._deep import DeepLearner
from harq_gym.core.budget import BudgetController
from harq_gym.envs.downlink.task import DownlinkTask

with _extras.needs("train", "Training or running a ppo, dqn, a2c or sac model"):
    from harq_gym.agents._training_links import RewardFunction
    from harq_gym.agents.downlink._links import TrainingDownlinks, hindsight_size
    from harq_gym.agents.downlink._networks import GreedyActor
    from harq_gym.agents.downlink._policies import ActorCritic, DuelingPolicy, ProcessBuffer


class DeepTransmitter(DeepLearner):
    """It chooses from the observation alone, and never an action that the masks forbid."""

    task: DownlinkTask

    @property
    def takes_bias(self) -> bool:  # type: ignore[override]
        return len(self.task.powers) > 1

    def _network(self, weights: dict[str, Array] | None) -> tuple[Any, dict[str, Any]]:
        options: dict[str, Any] = {"task": self.task}
        if self.memory:
            options["remembers"] = True
            options["hindsight"] = hindsight_size(self.task, self.memory)
        return DuelingPolicy if self._algo == "dqn" else ActorCritic, options

    def _options(self) -> dict[str, Any]:
        task = self.task
        if not task.always_sends or self._settings.get("n_steps", 0) < 2 * task.round_trip:
            return {}
        arguments = {"round_trip": task.round_trip, "whole_blocks": self.memory is not None}
        return {"rollout_buffer_class": ProcessBuffer, "rollout_buffer_kwargs": arguments}

    def _links(self, reward_function: RewardFunction | None = None) -> TrainingDownlinks:
        links = self._settings["links"]
        end_share = self._settings.get("end_share", 0.0)
        return TrainingDownlinks(self.task, links, reward_function, self.memory, end_share)

    def _reprice(self, controller: BudgetController, costs: Floats) -> Floats:
        change = super()._reprice(controller, costs)
        task = self.task
        # Dual ascent never reaches the price of 0 that is right when no power is over the budget.
        return change if max(task.powers) > task.budget else task.price * (costs - task.budget)

    @cached_property
    def greedy(self) -> GreedyActor:
        networks = self.model.q_net if self._algo == "dqn" else self.model.policy
        return GreedyActor(self.task, networks.actor, self._remembered)

    def choose(self, rows: Array, bias: float) -> Array:
        observer = self.task.observer
        observer.read(rows[:, : len(observer.names)])  # It refuses what is not this task's.
        return super().choose(rows, bias)
