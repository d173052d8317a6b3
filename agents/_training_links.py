"""A task's links as a Stable-Baselines3 model learns on them."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from harq_gym._types import Array, Bools, Floats
from harq_gym.agents._memory import Memory, Recall
from harq_gym.core.playing import playing
from harq_gym.core.task import BaseTask

#: From a step's actions, the task's rewards and its info, to the rewards to learn from.
RewardFunction = Callable[[Array, Floats, dict[str, Any]], Array]
#: On a link that never ends, a memory begins afresh after this many times its settling.
_LIFETIMES = 16


class TrainingLinks(VecEnv):
    """It builds no `info` for each link, which would take longer than the step itself.

    Args:
        task, links: What is played.
        spaces: The model's observation space and action space.
        inputs: From a batch of the task's rows, or of the memory's longer ones, to the model's.
        reward_function: Gives the rewards. The default leaves the task's.
        memory: What the model is reminded of in each slot.
    """

    def __init__(
        self,
        task: BaseTask,
        links: int,
        spaces: tuple[gym.Space[Any], gym.Space[Any]],
        inputs: Callable[[Array], Array],
        reward_function: RewardFunction | None = None,
        memory: Memory | None = None,
    ) -> None:
        self.task = task
        self._inputs = inputs
        self._reward_function = reward_function
        self._env = self._new_links(links)
        self._recall = None
        if memory is not None:
            lifetime = None if task.episode_slots else _LIFETIMES * memory.signals.settling_slots
            self._recall = Recall(memory, links, lifetime)
        self.render_mode = None
        # The model counts discrete actions from 0.
        self._first_action = getattr(task.action_space(), "start", 0)
        super().__init__(links, *spaces)

    def _new_links(self, links: int) -> Any:
        return playing(self.task).vector(self.task, links)

    def reset(self) -> Array:
        observations = self._env.reset(seed=self._seeds[0])[0]
        self._reset_seeds()
        return self._shown(observations, np.ones(self.num_envs, dtype=bool))

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        actions = self._actions
        observations, rewards, ended, cut, info = self._env.step(actions + self._first_action)
        rewards = np.asarray(self.task.priced_reward(rewards, info["bits"]), np.float32)
        dones = ended | cut
        last_inputs = {}
        if "final_obs" in info:
            last_inputs = {link: self._last(info, link) for link in np.flatnonzero(dones).tolist()}
        inputs = self._shown(observations, dones)
        infos: list[dict[str, Any]] = [{}] * self.num_envs
        for link in np.flatnonzero(dones).tolist():
            last = last_inputs.get(link, inputs[link])
            infos[link] = {"terminal_observation": last, "TimeLimit.truncated": not ended[link]}
        if self._reward_function:
            rewards = self._reward_function(actions, rewards, info)
        return inputs, rewards, dones, infos

    def _shown(self, observations: Any, starts: Bools) -> Array:
        """The model's inputs for the coming slot."""
        rows = self.task.rows(observations)
        return self._inputs(self._recall.advance(rows, starts) if self._recall else rows)

    def _last(self, info: dict[str, Any], link: int) -> Array:
        """Those for the observation with which a link's episode has just ended."""
        rows = self.task.rows(info["final_obs"][link])
        inputs: Array = self._inputs(self._recall.ending(link, rows) if self._recall else rows)[0]
        return inputs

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
