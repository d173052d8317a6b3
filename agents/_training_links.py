"""A task's links as a Stable-Baselines3 model learns on them."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from harq_gym._types import Array, Floats
from harq_gym.core.playing import playing
from harq_gym.core.task import BaseTask

#: From a step's actions, the task's rewards and its info, to the rewards to learn from.
RewardFunction = Callable[[Array, Floats, dict[str, Any]], Array]


class TrainingLinks(VecEnv):
    """It builds no `info` for each link, which would take longer than the step itself.

    Args:
        task, links: What is played.
        spaces: The model's observation space and action space.
        inputs: From a batch of the task's observations to the model's.
        reward_function: Gives the rewards. The default leaves the task's.
    """

    def __init__(
        self,
        task: BaseTask,
        links: int,
        spaces: tuple[gym.Space[Any], gym.Space[Any]],
        inputs: Callable[[Any], Array],
        reward_function: RewardFunction | None = None,
    ) -> None:
        self.task = task
        self._inputs = inputs
        self._reward_function = reward_function
        self._env = playing(task).vector(task, links)
        self.render_mode = None
        # The model counts discrete actions from 0.
        self._first_action = getattr(self._env.single_action_space, "start", 0)
        super().__init__(links, *spaces)

    def reset(self) -> Array:
        observations = self._env.reset(seed=self._seeds[0])[0]
        self._reset_seeds()
        return self._inputs(observations)

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        actions = self._actions
        observations, rewards, ended, cut, info = self._env.step(actions + self._first_action)
        rewards = np.asarray(self.task.priced_reward(rewards, info["bits"]), np.float32)
        inputs = self._inputs(observations)
        infos: list[dict[str, Any]] = [{}] * self.num_envs
        for link in np.flatnonzero(dones := ended | cut):
            last = self._inputs(info["final_obs"][link])[0] if "final_obs" in info else inputs[link]
            infos[link] = {"terminal_observation": last, "TimeLimit.truncated": not ended[link]}
        if self._reward_function:
            rewards = self._reward_function(actions, rewards, info)
        return inputs, rewards, dones, infos

    def close(self) -> None:
        self._env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        holder = self if attr_name in ("task", "render_mode") else self._env
        return [getattr(holder, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError(f"{attr_name} cannot be set on running links")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        results = getattr(self._env, method_name)(*args, **kwargs)
        return [results[link] for link in self._get_indices(indices)]

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
