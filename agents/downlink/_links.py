"""The downlinks on which a model learns, with rewards from which luck has been taken out."""

from functools import partial

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from harq_gym._types import Array
from harq_gym.agents._training_links import Payer, TrainingLinks
from harq_gym.agents.downlink._inputs import actor_inputs
from harq_gym.agents.downlink.hindsight import Hindsight
from harq_gym.envs.downlink.task import DownlinkTask


class TrainingDownlinks(TrainingLinks):
    """Its observations are the critic's inputs."""

    task: DownlinkTask

    def __init__(self, task: DownlinkTask, links: int, pay: Payer | None) -> None:
        self._hindsight = Hindsight(task, links)
        blank = actor_inputs(task, np.zeros((links, len(task.observer.names))))
        inputs = gym.spaces.Box(-np.inf, np.inf, self._hindsight.after(blank).shape[1:])
        spaces = inputs, task.action_space()
        super().__init__(task, links, spaces, partial(actor_inputs, task), pay)

    def reset(self) -> Array:
        self._hindsight, self._seen = Hindsight(self.task, self.num_envs), super().reset()
        return self._hindsight.after(self._seen)

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, _, info = self._env.step(self._actions)
        self._hindsight.add(self._seen, info)
        self._seen = self._inputs(observations)
        if self._pay:
            rewards = self._pay(self._actions, rewards - self._hindsight.luck(info), info)
            # With no mean, values stay small although the discount is close to 1.
            rewards = rewards - rewards.mean() * (self.num_envs > 1)
        return self._hindsight.after(self._seen), rewards, ended, [{}] * self.num_envs
