"""The native Stable-Baselines3 vector environment and budget wrapper. Needs the train extra."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from harq_gym import _extras
from harq_gym._types import Array
from harq_gym.core.budget import BudgetController
from harq_gym.core.env import FixedTask, refuse_options
from harq_gym.core.lookup import native_id, task_of
from harq_gym.core.own_info import check_info
from harq_gym.core.own_task import OwnTask
from harq_gym.core.vector import LinkVectorEnv

with _extras.needs("train", "Stable-Baselines3"):
    from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
    from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

__all__ = ["HarqVecEnv", "VecBudget"]


class HarqVecEnv(FixedTask[Any], VecEnv):
    """`n_envs` links stepped together. It takes the keywords of ``gym.make``.

    Observations have shape (n_envs, entries), and each link has its own `info` dict.
    Wrap it in ``VecMonitor`` to log episode returns.

    >>> HarqVecEnv("HarqGym/Power-v0", n_envs=64, seed=0, snr_db=5).reset().shape
    (64, 3)
    """

    def __init__(
        self, env_id: str, n_envs: int = 1, seed: int | None = None, **env_kwargs: Any
    ) -> None:
        env = gym.make_vec(native_id(env_id), n_envs, autoreset_mode="SameStep", **env_kwargs)
        assert isinstance(env, LinkVectorEnv)
        self._env = env
        self._task = task_of(self._env)
        super().__init__(n_envs, self._env.single_observation_space, self._env.single_action_space)
        self.metadata["render_fps"] = self._env.metadata["render_fps"]
        if seed is not None:
            self.seed(seed)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "_task" or not hasattr(self, "_task") or name not in self._task.family.keywords:
            return super().__setattr__(name, value)
        return self.set_attr(name, value)

    def reset(self) -> Array:
        observations: Array = self._env.reset(seed=self._seeds[0])[0]
        self._reset_seeds()
        self._reset_options()
        return observations

    def set_options(self, options: list[dict[str, Any]] | dict[str, Any] | None = None) -> None:
        for each in options if isinstance(options, list) else [options]:
            refuse_options(each)

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, _, truncated, info = self._env.step(self._actions)
        # All links are reset together, so they are all truncated together.
        ended = "final_info" in info
        infos = self._env.infos_by_link(info["final_info"] if ended else info, ended)
        if ended:
            for link_info, final in zip(infos, info["final_obs"], strict=True):
                link_info["terminal_observation"] = final
        return observations, rewards.astype(np.float32), truncated, infos

    def close(self) -> None:
        self._env.close()

    def get_images(self) -> Sequence[Array | None]:
        frames: Any = self._env.render()
        return list(frames or [None] * self.num_envs)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name in ("action_space", "observation_space"):
            attr_name = f"single_{attr_name}"
        return [getattr(self._env, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError(
            f"{attr_name} cannot be set on running links; pass settings to HarqVecEnv"
        )

    def env_method(
        self,
        method_name: str,
        *method_args: Any,
        indices: VecEnvIndices = None,
        **method_kwargs: Any,
    ) -> list[Any]:
        if method_name == "render":
            results = self.get_images()
        elif method_name == "action_masks" and hasattr(self._env, method_name):
            results = getattr(self._env, method_name)()
        else:
            raise AttributeError(f"the links of a HarqVecEnv have no {method_name} of their own")
        return [results[link] for link in self._get_indices(indices)]

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class VecBudget(VecEnvWrapper):
    """`harq_gym.wrappers.Budget` for any Stable-Baselines3 `VecEnv` of a task."""

    def __init__(self, venv: VecEnv, controller: BudgetController | None = None) -> None:
        super().__init__(venv)
        self._task = task_of(venv)
        self.controller = BudgetController.checked(controller, self._task)

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        if isinstance(self._task, OwnTask):
            for info in infos:
                check_info(info, self.controller.max_outage)
        costs = np.array([info["cost"] for info in infos])
        rewards = self._task.priced_reward(rewards, np.array([info["bits"] for info in infos]))
        change = self.controller.reprice(costs, self._task.price)
        losses = {key: np.array([info[key] for info in infos]) for key in self.controller.loss_keys}
        change = change + self.controller.reprice_losses(losses)
        return observations, (rewards + change).astype(np.float32), dones, infos
