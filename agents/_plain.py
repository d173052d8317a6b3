"""The learner for a task that offers no features: a plain network on the flat observation."""

from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from harq_gym import _extras
from harq_gym._types import Array, Floats
from harq_gym.agents._deep import DeepLearner
from harq_gym.core.playing import playing
from harq_gym.core.task import BaseTask

with _extras.needs("train", "Training or running a ppo, dqn, a2c or sac model"):
    import torch
    from torch import Tensor

    from harq_gym.agents._greedy import Greedy, Ranking
    from harq_gym.agents._inference import as_batch
    from harq_gym.agents._mlp import actor_outputs, likeliest_action

#: The inputs are scaled by what this many slots of random actions show.
_PROBED_SLOTS = 200
#: The largest input among those probed, so that an entry that is rarely set is not blown up.
_WIDEST_INPUT = 3


class PlainLearner(DeepLearner):
    """It learns from play what each discrete action costs, which the power bias then charges."""

    def __init__(
        self,
        algo: str,
        task: BaseTask,
        settings: dict[str, Any],
        seed: int,
        weights: dict[str, Array] | None,
    ) -> None:
        space = task.action_space()
        self._actions = int(space.n) if isinstance(space, gym.spaces.Discrete) else 0
        self.takes_bias = self._actions > 0
        weights = dict(weights or {})
        if weights:
            self._scaling = weights.pop("input_scaling")
            self._costs = weights.pop("costs").copy()
        else:  # The costs are a total and a count for each action.
            self._scaling = _scaling(task, seed)
            self._costs = np.zeros((2, self._actions))
        super().__init__(algo, task, settings, seed, weights)

    def _spaces(self) -> tuple[gym.Space[Any], gym.Space[Any]]:
        return model_spaces(self.task, self._row_scaling)

    def _inputs(self, rows: Array) -> Array:
        return scaled(rows, self._row_scaling)

    @cached_property
    def _row_scaling(self) -> Floats:
        """What a memory adds to a row is whitened already."""
        unchanged = np.tile([[0.0], [1.0]], self._remembered)
        return np.hstack([self._scaling, unchanged])

    def _record_costs(self, actions: Array, costs: Floats) -> None:
        if self._actions:
            self._costs += [np.bincount(actions, each, self._actions) for each in (costs, None)]

    @cached_property
    def greedy(self) -> Greedy:
        costs = self._costs if self._actions else None
        return GreedyPlain(self.task, self.model.policy, self._row_scaling, costs)

    def weights(self) -> dict[str, Array]:
        return {**super().weights(), "input_scaling": self._scaling, "costs": self._costs.copy()}


class GreedyPlain(Greedy):
    """A stock Stable-Baselines3 `policy` on scaled rows.

    Args:
        costs: A total and a count for each discrete action, which may go on changing in place.
            Without them a power bias does nothing.
    """

    def __init__(
        self, task: BaseTask, policy: Any, scaling: Floats, costs: Floats | None = None
    ) -> None:
        super().__init__()
        self.policy = policy
        self._scaling = torch.tensor(scaling)
        self._costs = None if costs is None else torch.from_numpy(costs)
        self._first_action = torch.tensor(getattr(task.action_space(), "start", 0))

    def rank(self, rows: Tensor) -> Ranking:
        outputs = actor_outputs(self.policy, _scaled(rows, self._scaling))
        if not isinstance(self.policy.action_space, gym.spaces.Discrete):
            return lambda bias: likeliest_action(self.policy, outputs) + self._first_action
        costs = self._cost_shares()
        return lambda bias: (outputs - bias * costs).argmax(1) + self._first_action

    def _cost_shares(self) -> Tensor | float:
        """Each action's mean cost, as a share of the highest."""
        if self._costs is None:
            return 0.0
        means = self._costs[0] / self._costs[1].clamp(min=1)
        highest = means.max()
        return (means / torch.where(highest == 0, 1, highest)).float()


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
    return _scaled(as_batch(rows), torch.from_numpy(scaling)).numpy()


def _scaled(rows: Tensor, scaling: Tensor) -> Tensor:
    """In float64, since an entry's mean may be far larger than its spread."""
    return ((rows.double() - scaling[0]) / scaling[1]).float()


def _scaling(task: BaseTask, seed: int) -> Floats:
    env = playing(task).vector(task, 1)
    env.reset(seed=seed)
    env.action_space.seed(seed)
    seen = [task.rows(env.step(env.action_space.sample())[0]) for _ in range(_PROBED_SLOTS)]
    env.close()
    return scaling_of(np.concatenate(seen))
