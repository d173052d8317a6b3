"""The native Gymnasium vector environment, over any family's simulator."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from harq_gym import _checks, limits
from harq_gym._types import Array, Bools
from harq_gym.core import meter
from harq_gym.core.backends import Batch
from harq_gym.core.env import (
    LinkEnv,
    Simulated,
    SimulatorT,
    check_render_mode,
    refuse_options,
)
from harq_gym.core.task import TaskT


class LinkVectorEnv(Simulated[TaskT, SimulatorT], VectorEnv[Array, Array, Array]):
    """Many independent links stepped together. `harq_gym.HarqVectorEnv` gives the arguments.

    Attributes:
        info_keys: The keys of the simulator's info. Each value's first axis is the link.
    """

    info_keys: tuple[str, ...]

    def __init__(
        self,
        task: TaskT,
        num_envs: int = 1,
        max_episode_steps: int | None = 1000,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
    ) -> None:
        self._task = task
        self.render_mode = check_render_mode(render_mode)
        if render_mode:
            _checks.integer("num_envs with a render_mode", num_envs, 1, limits.MAX_RENDERED_LINKS)
        self.num_envs = _checks.integer("num_envs", num_envs, 1, limits.MAX_LINKS)
        self._limit = math.inf
        if max_episode_steps not in (None, -1):
            self._limit = _checks.integer("max_episode_steps", max_episode_steps, 1)
        if not isinstance(autoreset_mode, AutoresetMode):
            name = str(autoreset_mode).replace("_", "").replace("-", "")
            names = [mode.value for mode in AutoresetMode]
            autoreset_mode = AutoresetMode(_checks.choice("autoreset_mode", name, names))
        self.autoreset_mode = autoreset_mode
        self.metadata = {**LinkEnv.metadata, "autoreset_mode": autoreset_mode}
        # The simulator comes first, since it refuses a batch whose spaces would not fit in memory.
        self._link = self._simulator(Batch(self.num_envs), record=render_mode is not None)
        self.single_action_space = task.action_space()
        self.single_observation_space = task.observation_space()
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._check_actions = self._action_set().check
        self._mask_keys = tuple(f"_{key}" for key in self.info_keys)
        self._masks = np.ones((len(self.info_keys), self.num_envs), dtype=bool)
        # Episodes are timed by one clock, so that an ordinary step does no work for them.
        self._clock = -1
        self._deadlines = np.full(self.num_envs, self._limit)
        self._next_deadline = self._limit
        self._finished: Bools | None = None  # links that were truncated and await their reset

    def reset(
        self, *, seed: int | list[int] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Reset every link, or those marked in ``options["reset_mask"]``.

        Returns:
            Observations of shape (num_envs, entries), and an empty `info`.
        """
        refuse_options(options, ["reset_mask"])
        mask = None if options is None else options.get("reset_mask")
        if mask is not None:
            mask = np.asarray(mask)
            if mask.shape != (self.num_envs,) or mask.dtype != bool:
                raise ValueError(f"reset_mask must be {self.num_envs} booleans; got {mask!r:.80}")
            if not mask.all() and (seed is not None or self._clock < 0):
                raise ValueError(
                    "a reset_mask that leaves links out needs a full reset first, and no seed"
                )
        if mask is None or mask.all():
            super().reset(seed=self._one_seed(seed))
            self._link.start(self.np_random)
            self._clock = 0
            self._time_episodes(np.ones(self.num_envs, dtype=bool))
        else:
            self._begin_episodes(mask)
        return self._link.observe(), {}

    def step(self, actions: Array) -> tuple[Array, Array, Bools, Bools, dict[str, Any]]:
        """Play one slot on every link, given an action for each. Refused actions change nothing.

        Returns:
            What one link's `step` does, with a first axis of `num_envs` on each value.
        """
        if self._clock < 0:
            raise gym.error.ResetNeeded("call reset before step")
        links = self.num_envs
        finished = self._finished
        if finished is not None:
            actions = self._without_finished(actions, finished)
        reward, played = self._link.step(self._check_actions(actions, links))
        info: dict[str, Any] = {**played}
        self._clock += 1
        if meter.running:
            meter.count(links if finished is None else links - int(finished.sum()))
        masks = self._masks.copy()
        if finished is not None:
            reward[finished] = 0
            self._blank(info, masks, finished)
            self._begin_episodes(finished)
        info.update(zip(self._mask_keys, masks, strict=False))
        if self._clock < self._next_deadline:
            return self._link.observe(), reward, np.zeros(links, bool), np.zeros(links, bool), info

        truncated = self._deadlines <= self._clock
        if self.autoreset_mode is AutoresetMode.SAME_STEP:
            info.update(self._final(info, truncated))
            self._blank(info, masks, truncated)
            self._begin_episodes(truncated)
        else:
            self._finished = truncated.copy()
        return self._link.observe(), reward, np.zeros(links, bool), truncated, info

    def render(self) -> tuple[Any, ...] | None:
        """Return one frame for each link."""
        if self.render_mode is None:
            return None
        return tuple(self._frame(link, self.render_mode) for link in range(self.num_envs))

    def infos_by_link(self, info: dict[str, Any], truncated: bool) -> list[dict[str, Any]]:
        """A step's `info` as Stable-Baselines3 has it, with a dict for each link."""
        keys = (*self.info_keys, "TimeLimit.truncated")
        columns = [info[key] for key in self.info_keys]
        values = [column.tolist() if column.ndim == 1 else column for column in columns]
        rows = zip(*values, [truncated] * self.num_envs, strict=True)
        return [dict(zip(keys, row, strict=True)) for row in rows]

    def _one_seed(self, seed: object) -> int | None:
        if isinstance(seed, list | tuple | np.ndarray):
            if len(seed) != self.num_envs:
                raise ValueError(f"seed must be one integer, or {self.num_envs}; got {len(seed)}")
            given = [_checks.integer("seed", value, 0) for value in seed if value is not None]
            return (
                int(np.random.SeedSequence(given).generate_state(1, np.uint64)[0])
                if given
                else None
            )
        return None if seed is None else _checks.integer("seed", seed, 0)

    def _begin_episodes(self, links: Bools) -> None:
        self._link.restart(links)
        self._time_episodes(links)

    def _time_episodes(self, links: Bools) -> None:
        self._deadlines[links] = self._clock + self._limit
        self._next_deadline = float(self._deadlines.min())
        waiting = self._deadlines <= self._clock
        self._finished = waiting if waiting.any() else None

    def _without_finished(self, actions: Array, finished: Bools) -> Array:
        if self.autoreset_mode is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded(
                f"link {finished.argmax()} was truncated; reset it with options['reset_mask']"
            )
        actions = np.array(actions)
        if actions.shape[:1] == finished.shape:
            actions[finished] = 0
        return actions

    def _final(self, info: dict[str, Any], truncated: Bools) -> dict[str, Any]:
        observations = self._link.observe()
        final_obs = np.full(self.num_envs, None, dtype=object)
        for link in np.flatnonzero(truncated):
            final_obs[link] = observations[link]
        return {
            "final_obs": final_obs,
            "_final_obs": truncated.copy(),
            "final_info": {key: (value.T * truncated).T for key, value in info.items()},
            "_final_info": truncated.copy(),
        }

    def _blank(self, info: dict[str, Any], masks: Bools, links: Bools) -> None:
        """Give `links` the empty info of a reset."""
        masks[:, links] = False
        for key in self.info_keys:
            info[key] = (info[key].T * ~links).T
