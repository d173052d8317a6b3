"""Our memory, for a Stable-Baselines3 model from elsewhere."""

from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from harq_gym._types import Array
from harq_gym.agents._memory import Memory, Recall
from harq_gym.core.task import BaseTask


class VecMemory(VecEnvWrapper):
    """Its observation is the task's as a flat row, and then what `memory` recalls."""

    def __init__(self, venv: VecEnv, task: BaseTask, memory: Memory) -> None:
        size = memory.signals.entries + memory.added
        super().__init__(venv, gym.spaces.Box(-np.inf, np.inf, (size,), np.float32))
        self.memory = memory
        self._task = task
        self._recall = Recall(memory, venv.num_envs)

    def reset(self) -> Array:
        rows = self._task.rows(self.venv.reset())
        return self._recall.advance(rows, np.ones(self.num_envs, dtype=bool))

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        for link in np.flatnonzero(dones):
            last = self._task.rows(infos[link]["terminal_observation"])
            infos[link]["terminal_observation"] = self._recall.ending(int(link), last)[0]
        return self._recall.advance(self._task.rows(observations), dones), rewards, dones, infos

    def advance(self, observation: Any, state: Any, episode_start: Any) -> tuple[Array, Array]:
        """What the model sees of other links' observations, and their next `state`."""
        return self.memory.advance(self._task.rows(observation), state, episode_start)
