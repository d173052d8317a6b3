"""A deep receiver's choice of action, from its network's scores and a power bias."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from harq_gym._types import Floats
from harq_gym.agents._greedy import Greedy, Ranking
from harq_gym.agents._mlp import actor_outputs
from harq_gym.agents.feedback._heads import GainRelativePolicy, action_for
from harq_gym.agents.feedback._tables import power_shares, state_entry
from harq_gym.envs.feedback.task import Task


def box_scales(task: Task, remembered: int) -> Floats:
    """What takes a row of bins to the ``"box"`` form, and leaves a memory's values as they are."""
    return np.append(task.observer.scales, np.ones(remembered))


class GreedyReceiver(Greedy):
    """A bias is what the highest power costs, in score. Each action is one level or one number.

    Args:
        task: Its observations may have either form.
        policy: The Stable-Baselines3 policy, which takes the ``"box"`` form.
        remembered: How many values a memory adds to each row.
    """

    def __init__(self, task: Task, policy: Any, remembered: int) -> None:
        super().__init__()
        self.policy = policy
        self._task = task
        self._scales = torch.from_numpy(box_scales(task, remembered))
        self._costs = torch.tensor(power_shares(task), dtype=torch.float32)

    def rank(self, rows: Tensor) -> Ranking:
        if self._task.observer.discrete:
            rows = (rows.double() * self._scales).float()
        outputs = actor_outputs(self.policy, rows)
        if self._task.actions.discrete:
            return self._among_levels(rows, outputs)
        if isinstance(self.policy, GainRelativePolicy):
            return _among_powers(self.policy.candidates(rows), outputs)
        return _around_one_power(outputs[:, 0].clamp(-1, 1))

    def _among_levels(self, rows: Tensor, scores: Tensor) -> Ranking:
        entry = state_entry(self._task)
        states = (rows[:, entry] / self._task.observer.scales[entry]).round().long()
        costs = self._costs.index_select(0, states)
        return lambda bias: (scores - bias * costs).argmax(1)


def _among_powers(actions: Tensor, scores: Tensor) -> Ranking:
    costs = _power_share(actions)
    return lambda bias: actions.gather(1, (scores - bias * costs).argmax(1, keepdim=True))[:, 0]


def _around_one_power(action: Tensor) -> Ranking:
    share = _power_share(action.double())

    def biased(bias: float) -> Tensor:
        if bias > 0:  # A little less power decodes nothing, so drop the costliest slots.
            return action_for(share * (share <= math.exp(-bias)))
        return action_for(share * (1 - bias))

    return biased


def _power_share(action: Tensor) -> Tensor:
    """The share of the peak power that a continuous action sends."""
    return ((action + 1) / 2) ** 2
