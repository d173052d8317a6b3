"""A receiver's preferences, biased against power and listed as a table."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from harq_gym import limits
from harq_gym._types import Array, Floats
from harq_gym.agents.learner import Learner, Policies, PowerBias
from harq_gym.core.policy import TaskPolicy
from harq_gym.envs.feedback.table_policy import TablePolicy
from harq_gym.envs.feedback.task import Task

_CHUNK = 65_536  # observations that a network takes at once
#: From a power bias to the best action for each observation of a batch.
Ranking = Callable[[float], Array]


def state_entry(task: Task) -> int:
    """The place of the observation's entry that shows the transmitter's state."""
    return task.observer.index("state" if task.protocol else "attempt")


def power_shares(task: Task) -> Floats:
    """By (transmitter state, level), the power that is sent as a share of the highest."""
    return task.actions.powers / (task.max_power or 1)


def level_costs(task: Task, rows: Array) -> Floats:
    """The same by (observation, level)."""
    return np.asarray(power_shares(task)[task.observer.read(rows, state_entry(task))])


class RankingLearner(Learner):
    """A receiver that ranks its choices, so that one pass gives its tables at every power bias."""

    task: Task

    @property
    @abstractmethod
    def choices(self) -> int:
        """How many actions it ranks for each observation."""

    @abstractmethod
    def rank(self, rows: Array) -> Ranking:
        """Score the choices for a batch of observations."""

    def choose(self, rows: Array, bias: float) -> Array:
        return self.rank(rows)(bias)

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
    def _rankings(self) -> list[Ranking]:
        cells = np.indices(self._sizes).reshape(len(self._sizes), -1).T
        chunks = np.array_split(self.task.observer.observations(cells), len(cells) // _CHUNK + 1)
        return [self.learner.rank(rows) for rows in chunks]

    def _table(self, amount: float) -> Array:
        parts = [best(amount) for best in self._rankings]
        return np.concatenate(parts).reshape(self._sizes)
