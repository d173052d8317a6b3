"""Batched average-reward Q-learning in NumPy."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from harq_gym import limits
from harq_gym._types import Array, Floats, Ints
from harq_gym.agents.feedback._action_values import GRID_SIZE, ActionValues
from harq_gym.agents.feedback._tables import Preferences, RankingLearner
from harq_gym.agents.learner import Meter
from harq_gym.core.budget import BudgetController
from harq_gym.envs.feedback.task import Task
from harq_gym.envs.feedback.vector import HarqVectorEnv

#: The shares of a run at which a grid of continuous actions is refined.
_REFINEMENTS = np.linspace(0.08, 0.8, 10)


def _choices(task: Task) -> int:
    return int(task.levels) if task.actions.discrete else GRID_SIZE


def why_no_table(task: Task) -> str | None:
    """Why the learner cannot list the task's observations, or None if it can."""
    cells = math.prod(size or math.inf for size in task.observer.sizes)
    if cells * _choices(task) <= limits.MAX_TABLE_SIZE:
        return None
    return (
        f"it needs quantized observations, and at most {limits.MAX_TABLE_SIZE:,} pairs of "
        f"observation and action; this task has bins {task.observer.sizes}"
    )


class TabularLearner(RankingLearner):
    """Relative value iteration Q-learning, whose target is r + max Q(s') - mean max Q.

    Each entry is the mean of its targets, with older ones fading. Half of the links explore. The
    others play greedily, and only they set the price, since exploration spends power too.
    Continuous actions come from a grid, which each observation refines around its best action.
    """

    def __init__(
        self, task: Task, settings: dict[str, Any], seed: int, weights: dict[str, Array] | None
    ) -> None:
        self.task, self._settings, self._seed = task, settings, seed
        self._sizes = tuple(size or 0 for size in task.observer.sizes)
        self._continuous = not task.actions.discrete
        self._table = ActionValues(math.prod(self._sizes), self.choices)
        if weights:
            self._table.restore(weights)

    @property
    def choices(self) -> int:
        return _choices(self.task)

    @property
    def model(self) -> Floats:
        return self._table.values[self._table.rows].reshape(*self._sizes, -1)

    def learn(self, controller: BudgetController, meter: Meter, played: int) -> None:
        task, settings, table = self.task, self._settings, self._table
        # Under a cap the prices move fast, and the values need more updates to keep up.
        least_steps = 1000 if task.max_outage is None else 8000
        links = max(2, min(settings["links"], settings["slots"] // least_steps))
        explorers, rng = links // 2, np.random.default_rng([self._seed, 1])
        env = HarqVectorEnv(replace(task, observation="discrete"), links, max_episode_steps=None)
        cell = self._cells(env.reset(seed=self._seed)[0])
        shape = (settings["steps_per_update"], links)
        cells, choices = np.empty((2, *shape), dtype=np.int64)
        targets = np.empty(shape)
        done = played / settings["slots"]
        while done < 1:
            known, begun = table.known(), done
            greedy, value = known.argmax(axis=1), known.max(axis=1)
            grid = table.grid() if self._continuous else None
            exploration = 1 - done * (1 - settings["final_exploration"])
            row = table.rows[cell]
            for step in range(len(targets)):
                choice = greedy[row]
                draw = rng.random(explorers) / max(exploration, 1e-9)
                random_choice = (draw * self.choices).astype(np.int64)
                np.copyto(choice[:explorers], random_choice, where=draw < 1)
                action = choice if grid is None else grid[row, choice]
                observation, reward, _, _, info = env.step(action)
                cells[step], choices[step] = cell, choice
                cell = self._cells(observation)
                row = table.rows[cell]
                reward += controller.price_change(info["cost"], task.price)
                reward += controller.outage_charge(info["packet_done"], info["outage"])
                targets[step] = reward + value[row]
                controller.count(info["cost"][explorers:])
                done = meter(links, info["bits"].sum(), info["cost"].sum())
            targets -= value[row].mean()
            table.update(cells.ravel(), choices.ravel(), targets.ravel(), settings["memory"])
            if self._continuous and np.any((begun < _REFINEMENTS) & (done >= _REFINEMENTS)):
                table.refine_grid()

    def _cells(self, bins: Array) -> Ints:
        return np.asarray(np.ravel_multi_index(tuple(bins.T), self._sizes))

    def preferences(self, rows: Array) -> Preferences:
        observer, table = self.task.observer, self._table
        row = table.rows[np.ravel_multi_index(observer.cells(rows, observer), self._sizes)]
        return Preferences(
            table.known(row) / self.task.rate, table.grid(row) if self._continuous else None
        )

    def weights(self) -> dict[str, Array]:
        arrays = self._table.arrays()
        if not self._continuous:
            del arrays["centres"]
        return arrays
