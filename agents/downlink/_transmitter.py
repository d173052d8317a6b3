"""The deep learners of the downlink, and the links on which they learn."""

from functools import cached_property, partial
from typing import Any

import gymnasium as gym
import numpy as np

from harq_gym import _extras
from harq_gym._types import Array, Floats
from harq_gym.agents._deep import DeepLearner
from harq_gym.agents.downlink.hindsight import Hindsight
from harq_gym.core.budget import BudgetController
from harq_gym.envs.downlink.task import DownlinkTask

with _extras.needs("train", "Training or running a ppo, dqn, a2c or sac model"):
    from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

    from harq_gym.agents._greedy import on_arrays
    from harq_gym.agents._training_links import RewardFunction, TrainingLinks
    from harq_gym.agents.downlink._inputs import FACTS, ActorInputs, Facts
    from harq_gym.agents.downlink._networks import GreedyActor
    from harq_gym.agents.downlink._policies import ActorCritic, DuelingPolicy, ProcessBuffer


class TrainingDownlinks(TrainingLinks):
    """Its observations are the critic's inputs, and its rewards are less a control variate."""

    task: DownlinkTask

    def __init__(
        self, task: DownlinkTask, links: int, reward_function: RewardFunction | None
    ) -> None:
        actor_inputs = ActorInputs(task)
        inputs = gym.spaces.Box(-np.inf, np.inf, (task.users, actor_inputs.size + Hindsight.SIZE))
        spaces = inputs, task.action_space()
        self._actor_inputs = partial(on_arrays, actor_inputs)
        super().__init__(task, links, spaces, self._critic_inputs, reward_function)

    def _critic_inputs(self, observations: Array) -> Array:
        inputs = self._actor_inputs(observations)
        facts = Facts(*inputs[..., :FACTS].transpose(2, 0, 1))
        self._hindsight.see(facts.bits, facts.age)
        return self._hindsight.after(inputs)

    def reset(self) -> Array:
        self._hindsight = Hindsight(self.task, self.num_envs)
        return super().reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, _, info = self._env.step(self._actions)
        self._hindsight.add(info)
        if self._reward_function:
            rewards = rewards - self._hindsight.control_variate(info)
            rewards = self._reward_function(self._actions, rewards, info)
            # With no mean, values stay small although the discount is close to 1.
            rewards = rewards - rewards.mean() * (self.num_envs > 1)
        return self._critic_inputs(observations), rewards, ended, [{}] * self.num_envs


class DeepTransmitter(DeepLearner):
    """It chooses from the observation alone, and never an action that the masks forbid."""

    task: DownlinkTask

    @property
    def takes_bias(self) -> bool:  # type: ignore[override]
        return len(self.task.powers) > 1

    def _network(self, weights: dict[str, Array] | None) -> tuple[Any, dict[str, Any]]:
        return DuelingPolicy if self._algo == "dqn" else ActorCritic, {"task": self.task}

    def _options(self) -> dict[str, Any]:
        task = self.task
        always_sends = task.users == 1 and not task.queued and min(task.powers) > 0
        if not always_sends or self._settings.get("n_steps", 0) < 2 * task.round_trip:
            return {}
        arguments = {"round_trip": task.round_trip}
        return {"rollout_buffer_class": ProcessBuffer, "rollout_buffer_kwargs": arguments}

    def _links(self, reward_function: RewardFunction | None = None) -> TrainingDownlinks:
        return TrainingDownlinks(self.task, self._settings["links"], reward_function)

    def _reprice(self, controller: BudgetController, costs: Floats) -> Floats:
        change = super()._reprice(controller, costs)
        task = self.task
        # Dual ascent never reaches the price of 0 that is right when no power is over the budget.
        return change if max(task.powers) > task.budget else task.price * (costs - task.budget)

    @cached_property
    def greedy(self) -> GreedyActor:
        networks = self.model.q_net if self._algo == "dqn" else self.model.policy
        return GreedyActor(self.task, networks.actor)

    def choose(self, rows: Array, bias: float) -> Array:
        self.task.observer.read(rows)  # It refuses what is not this task's.
        return super().choose(rows, bias)
