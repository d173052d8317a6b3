"""A task as a plain network sees it: flat, scaled inputs, and actions that count from 0."""

from typing import Any

import gymnasium as gym
import numpy as np

from harq_gym._types import Array, Floats
from harq_gym.core.task import BaseTask

#: The largest input among those probed, so that an entry that is rarely set is not blown up.
_WIDEST_INPUT = 3


def model_spaces(task: BaseTask, scaling: Floats) -> tuple[gym.Space[Any], gym.Space[Any]]:
    """The model's observation space and action space."""
    actions = task.action_space()
    if isinstance(actions, gym.spaces.Discrete):
        actions = gym.spaces.Discrete(actions.n)
    elif isinstance(actions, gym.spaces.MultiDiscrete):
        actions = gym.spaces.MultiDiscrete(actions.nvec)
    return gym.spaces.Box(-np.inf, np.inf, scaling.shape[1:], np.float32), actions


def scaling_of(rows: Array) -> Floats:
    """The mean and the spread of each entry of the observations that a probe saw."""
    rows = rows.astype(float)
    mean = rows.mean(axis=0)
    spread = np.maximum(rows.std(axis=0), np.abs(rows - mean).max(axis=0) / _WIDEST_INPUT)
    return np.array([mean, np.where(spread > 0, spread, 1)])


def scaled(rows: Array, scaling: Floats) -> Array:
    """The model's inputs."""
    mean, spread = scaling
    return np.asarray((rows - mean) / spread, np.float32)
