"""Many links of a user's own environment, with the plain `info` that the tools read.

Its ``episode_done`` marks the links whose episode ended in the step.
"""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space, concatenate, create_empty_array, iterate

from harq_gym._types import Array
from harq_gym.core.masks import masks_of
from harq_gym.core.own_info import SLOT_KEYS, SlotReader, check_info

_Step = tuple[Any, Array, Array, Array, dict[str, Any]]


class NativeLinks(VectorWrapper):
    """The environment's own vector form."""

    def __init__(self, env: VectorEnv[Any, Any, Any], max_outage: float | None) -> None:
        super().__init__(env)
        self._reader = SlotReader(env, max_outage)
        self.action_masks = masks_of(env)

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        self._reader.reset(arguments.get("options"))
        return self.env.reset(**arguments)

    def step(self, actions: Any) -> _Step:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        slot = self._reader.read(info, terminated, truncated)
        final = {"final_obs": info["final_obs"]} if "final_obs" in info else {}
        return observations, rewards, terminated, truncated, slot | final


class LoopedLinks(VectorEnv[Any, Any, Any]):
    """Single environments stepped in turn, each reset in the step that ends its episode.

    Gymnasium's ``SyncVectorEnv`` merges every key of every `info`, which takes several times
    longer than a simple link's step.
    """

    def __init__(
        self, make: Callable[[], gym.Env[Any, Any]], links: int, max_outage: float | None
    ) -> None:
        self._envs = [make() for _ in range(links)]
        self._max_outage = max_outage
        self.num_envs = links
        self.single_observation_space = self._envs[0].observation_space
        self.single_action_space = self._envs[0].action_space
        self.observation_space = batch_space(self.single_observation_space, links)
        self.action_space = batch_space(self.single_action_space, links)
        self.action_masks = self._masks if self._envs[0].has_wrapper_attr("action_masks") else None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        seeds = np.random.SeedSequence(seed).generate_state(self.num_envs).tolist()
        starts = [env.reset(seed=own)[0] for env, own in zip(self._envs, seeds, strict=True)]
        return self._batch(starts), {}

    def step(self, actions: Any) -> _Step:
        observations = []
        slots = []
        final_obs = np.full(self.num_envs, None, dtype=object)
        pairs = zip(self._envs, iterate(self.action_space, actions), strict=True)
        for link, (env, action) in enumerate(pairs):
            observation, reward, terminated, truncated, info = env.step(action)
            check_info(info, self._max_outage)
            slots.append((reward, terminated, truncated, *[info.get(key, 0) for key in SLOT_KEYS]))
            if terminated or truncated:
                final_obs[link] = deepcopy(observation)
                observation = env.reset()[0]
            observations.append(observation)
        rewards, ends, cuts, *columns = np.array(slots, dtype=float).T
        slot = dict(zip(SLOT_KEYS, columns, strict=True))
        slot["episode_done"] = np.logical_or(ends, cuts)
        batch = self._batch(observations)
        return batch, rewards, ends > 0, cuts > 0, slot | {"final_obs": final_obs}

    def close_extras(self, **kwargs: Any) -> None:
        for env in self._envs:
            env.close()

    def _batch(self, observations: list[Any]) -> Any:
        space = self.single_observation_space
        empty: Any = create_empty_array(space, self.num_envs)
        return concatenate(space, observations, empty)

    def _masks(self) -> Array:
        return np.array([env.get_wrapper_attr("action_masks")() for env in self._envs])
