"""A receiver's preferences, biased against power and listed as a table."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from harq_gym import limits
from harq_gym._types import Array, Floats
from harq_gym.agents.learner import Learner, Policies, PowerBias
from harq_gym.core.policy import TaskPolicy
from harq_gym.envs.feedback.table_policy import TablePolicy
from harq_gym.envs.feedback.task import Task

_CHUNK = 65_536  # observations that a network takes at once


class Preferences(NamedTuple):
    """How a learner ranks its choices, with a row for each observation.

    Attributes:
        scores: Higher is better. A learner that gives one continuous action has one column.
        actions: The continuous action of each choice. None if the choices are the task's levels.
    """

    scores: Floats
    actions: Array | None = None


def level_costs(task: Task, rows: Array) -> Floats:
    """By (observation, level), the power that is sent as a share of the highest."""
    state = task.observer.read(rows, "state" if task.protocol else "attempt")
    return np.asarray(task.actions.powers[state] / (task.max_power or 1))


def _best_actions(task: Task, rows: Array, preferences: Preferences, amount: float) -> Array:
    """The best action for each observation, once the highest power costs `amount` of score."""
    scores, actions = preferences
    if actions is None:
        return np.asarray((scores - amount * level_costs(task, rows)).argmax(axis=1))
    shares = ((actions + 1) / 2) ** 2
    if actions.shape[1] > 1:
        return np.asarray(actions[np.arange(len(rows)), (scores - amount * shares).argmax(axis=1)])
    # There is one action. A little less power decodes nothing, so drop the costliest slots.
    power = task.max_power * shares[:, 0]
    if amount > 0:
        return np.asarray(task.action_for(power * (power <= task.max_power * math.exp(-amount))))
    return np.asarray(task.action_for(power * (1 - amount)))


class RankingLearner(Learner):
    """A receiver that ranks its choices, so that one pass gives its tables at every power bias."""

    task: Task

    @property
    @abstractmethod
    def choices(self) -> int:
        """The number of columns in its `preferences`."""

    @abstractmethod
    def preferences(self, rows: Array) -> Preferences:
        """Rank the choices for a batch of observations."""

    def choose(self, rows: Array, bias: float) -> Array:
        return _best_actions(self.task, rows, self.preferences(rows), bias)

    def policies(self) -> Policies:
        return _Tables(self)


class _Tables(Policies):
    """The policies of a learner that has stopped learning, as tables where those fit."""

    task: Task
    learner: RankingLearner

    def __init__(self, learner: RankingLearner) -> None:
        super().__init__(learner)
        self._cells = math.prod(size or math.inf for size in self.task.observer.sizes)
        fits = self._cells * learner.choices <= limits.MAX_TABLE_SIZE
        self.tabulated = self.task.history <= 1 and fits

    def __call__(self, bias: PowerBias) -> TaskPolicy:
        if not self.tabulated:
            return super().__call__(bias)
        other = self._table(bias.other) if bias.share else None
        return TablePolicy(self.task, self._table(bias.amount), other, bias.share)

    def greedy(self, slots: int) -> TaskPolicy:
        return self(PowerBias()) if self._cells < slots else super().__call__(PowerBias())

    @cached_property
    def _sizes(self) -> tuple[int, ...]:
        return tuple(size or 0 for size in self.task.observer.sizes)

    @cached_property
    def _chunks(self) -> list[tuple[Array, Preferences]]:
        cells = np.indices(self._sizes).reshape(len(self._sizes), -1).T
        chunks = np.array_split(self.task.observer.observations(cells), len(cells) // _CHUNK + 1)
        return [(rows, self.learner.preferences(rows)) for rows in chunks]

    def _table(self, amount: float) -> Array:
        parts = [_best_actions(self.task, *chunk, amount) for chunk in self._chunks]
        return np.concatenate(parts).reshape(self._sizes)
