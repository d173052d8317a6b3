"""A learner's greedy policy, with its preferences tilted against power."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from harq_gym import limits
from harq_gym._types import Array
from harq_gym.agents.learner import Learner, Preferences
from harq_gym.core.policy import TaskPolicy
from harq_gym.envs.feedback.table_policy import TablePolicy
from harq_gym.envs.feedback.task import Task

_CHUNK = 65_536  # observations that a network takes at once


class Tilt(NamedTuple):
    """Play `amount`, or with probability `share` play `other`."""

    amount: float = 0.0
    other: float = 0.0
    share: float = 0.0


def _tilted(task: Task, rows: Array, preferences: Preferences, amount: float) -> Array:
    """The best action for each observation, once the highest power costs `amount` of score."""
    scores, actions = preferences
    if actions is None:
        state = task.observer.read(rows, "state" if task.protocol else "attempt")
        powers = task.actions.powers[state]
        return np.asarray((scores - amount * (powers / (task.max_power or 1))).argmax(axis=1))
    shares = ((actions + 1) / 2) ** 2
    if actions.shape[1] > 1:
        return np.asarray(actions[np.arange(len(rows)), (scores - amount * shares).argmax(axis=1)])
    # There is one action. A little less power decodes nothing, so drop the dearest slots.
    power = task.max_power * shares[:, 0]
    if amount > 0:
        return np.asarray(task.action_for(power * (power <= task.max_power * math.exp(-amount))))
    return np.asarray(task.action_for(power * (1 - amount)))


class LearnerPolicy(TaskPolicy):
    """Asks the learner at each step, so it needs no table."""

    def __init__(self, task: Task, learner: Learner, tilt: Tilt) -> None:
        self.task, self._learner, self._tilt = task, learner, tilt
        self.seed(0)

    def act(self, rows: Array) -> Array:
        preferences, tilt = self._learner.preferences(rows), self._tilt
        actions = _tilted(self.task, rows, preferences, tilt.amount)
        if not tilt.share:
            return actions
        return self._mix(actions, _tilted(self.task, rows, preferences, tilt.other), tilt.share)


class TiltedPolicies:
    """The policies of a learner that has stopped learning, as tables where those fit."""

    def __init__(self, task: Task, learner: Learner) -> None:
        self.task, self._learner = task, learner
        self.cells = math.prod(size or math.inf for size in task.observer.sizes)
        self.tabulated = task.history <= 1 and self.cells * learner.choices <= limits.MAX_TABLE_SIZE

    def __call__(self, tilt: Tilt) -> TaskPolicy:
        if not self.tabulated:
            return LearnerPolicy(self.task, self._learner, tilt)
        other = self._table(tilt.other) if tilt.share else None
        return TablePolicy(self.task, self._table(tilt.amount), other, tilt.share)

    @cached_property
    def _sizes(self) -> tuple[int, ...]:
        return tuple(size or 0 for size in self.task.observer.sizes)

    @cached_property
    def _chunks(self) -> list[tuple[Array, Preferences]]:
        cells = np.indices(self._sizes).reshape(len(self._sizes), -1).T
        chunks = np.array_split(self.task.observer.observations(cells), len(cells) // _CHUNK + 1)
        return [(rows, self._learner.preferences(rows)) for rows in chunks]

    def _table(self, amount: float) -> Array:
        parts = [_tilted(self.task, *chunk, amount) for chunk in self._chunks]
        return np.concatenate(parts).reshape(self._sizes)


def greedy_policy(task: Task, learner: Learner, slots: int) -> TaskPolicy:
    """A learner's present policy, in whichever form is quicker to play for `slots`."""
    policies = TiltedPolicies(task, learner)
    return policies(Tilt()) if policies.cells < slots else LearnerPolicy(task, learner, Tilt())
