"""The native Gymnasium vector environment."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from harq_gym import _checks, limits
from harq_gym._types import Array, Bools
from harq_gym.core.backends import Batch
from harq_gym.envs.feedback._simulator.link import Link
from harq_gym.envs.feedback._simulator.records import INFO_KEYS
from harq_gym.envs.feedback.env import FixedTask, HarqEnv, refuse_options
from harq_gym.envs.feedback.rendering import check_render_mode, render_link
from harq_gym.envs.feedback.task import Task

_MASK_KEYS = tuple(f"_{key}" for key in INFO_KEYS)


class HarqVectorEnv(FixedTask, VectorEnv[Array, Array, Array]):
    """Many independent links stepped together, with the dynamics of `HarqEnv`.

    One seed drives the whole batch. Resetting a link drops its packet, and its fading runs on.

    Args:
        task: The settings of every link.
        num_envs: The number of links.
        max_episode_steps: Slots until truncation. None or -1 means never.
        autoreset_mode: An `AutoresetMode`, or ``"NextStep"``, ``"SameStep"`` or ``"Disabled"``.
        render_mode: As for `HarqEnv`. `render` returns one frame for each link.
    """

    def __init__(
        self,
        task: Task,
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
        self.metadata = {**HarqEnv.metadata, "autoreset_mode": autoreset_mode}
        self.single_action_space = task.action_space()
        self.single_observation_space = task.observer.space()
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._check_actions = task.actions.check
        self._link = Link(task, Batch(self.num_envs), record=render_mode is not None)
        self._masks = np.ones((len(INFO_KEYS), self.num_envs), dtype=bool)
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
            self._clock, mask = 0, np.ones(self.num_envs, dtype=bool)
        self._begin_episodes(mask)
        return self._link.observe(), {}

    def step(self, actions: Array) -> tuple[Array, Array, Bools, Bools, dict[str, Any]]:
        """Play one slot on every link, given an action for each. Refused actions change nothing.

        Returns:
            What `HarqEnv.step` does, with a first axis of `num_envs` on each value.
        """
        if self._clock < 0:
            raise gym.error.ResetNeeded("call reset before step")
        links, finished = self.num_envs, self._finished
        if finished is not None:
            actions = self._without_finished(actions, finished)
        reward, played = self._link.step(self._check_actions(actions, links))
        info: dict[str, Any] = {**played}
        self._clock += 1
        masks = self._masks.copy()
        if finished is not None:
            reward[finished] = 0
            _blank(info, masks, finished)
            self._begin_episodes(finished)
        for row, key in enumerate(_MASK_KEYS):
            info[key] = masks[row]
        if self._clock < self._next_deadline:
            return self._link.observe(), reward, np.zeros(links, bool), np.zeros(links, bool), info

        truncated = self._deadlines <= self._clock
        if self.autoreset_mode is AutoresetMode.SAME_STEP:
            info.update(self._final(info, truncated))
            _blank(info, masks, truncated)
            self._begin_episodes(truncated)
        else:
            self._finished = truncated.copy()
        return self._link.observe(), reward, np.zeros(links, bool), truncated, info

    def render(self) -> tuple[Any, ...] | None:
        """Return one frame for each link."""
        if self.render_mode is None:
            return None
        recent = self._link.recent
        return tuple(
            render_link(self.task, recent, i, self.render_mode) for i in range(self.num_envs)
        )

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
            "final_info": {key: value * truncated for key, value in info.items()},
            "_final_info": truncated.copy(),
        }


def _blank(info: dict[str, Any], masks: Bools, links: Bools) -> None:
    """Give `links` the empty info of a reset."""
    masks[:, links] = False
    for key in INFO_KEYS:
        info[key] = info[key] * ~links
