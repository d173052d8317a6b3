"""Batched average-reward Q-learning in NumPy."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from harq_gym import limits
from harq_gym._types import Array, Floats, Ints
from harq_gym.agents.feedback._tables import Ranking, RankingLearner, level_costs
from harq_gym.agents.learner import Meter
from harq_gym.core.budget import BudgetController
from harq_gym.envs.feedback.task import Task
from harq_gym.envs.feedback.vector import HarqVectorEnv

#: The shares of a run at which a grid of continuous actions is refined.
_REFINEMENTS = np.linspace(0.08, 0.8, 10)
#: Continuous actions that every observation keeps, from silence to the peak.
_COARSE = np.linspace(-1, 1, 13)
#: Continuous actions around an observation's best. Most lie below it, since the least power that
#: still decodes is the one to find.
_FINE = np.array([0, -1 / 2, -1 / 4, -1 / 8, -1 / 16, -1 / 32, 1 / 8, 1 / 2]) / 6
_GRID_SIZE = len(_COARSE) + len(_FINE)


def _choices(task: Task) -> int:
    return int(task.levels) if task.actions.discrete else _GRID_SIZE


def why_no_table(task: Task) -> str | None:
    """Why the learner cannot list the task's observations, or None if it can."""
    cells = math.prod(size or math.inf for size in task.observer.sizes)
    if cells * _choices(task) <= limits.MAX_TABLE_SIZE:
        return None
    return (
        f"it needs quantized observations, and at most {limits.MAX_TABLE_SIZE:,} pairs of "
        f"observation and action; this task has bins {task.observer.sizes}"
    )


class ActionValues:
    """A row of values for each cell, which is a quantized observation's flat index.

    A protocol has millions of cells and visits few, so a cell gets its row when it is first
    played. Until then it shares row 0, which stays empty.

    Attributes:
        rows: The row of each cell.
        values, samples: The mean target and its weight, by (row, choice).
        centres: By row, the middle of the fine part of its grid of continuous actions.
    """

    def __init__(self, cells: int, choices: int) -> None:
        self.rows: Ints = np.zeros(cells, dtype=np.int64)
        self.values: Floats = np.zeros((1, choices))
        self.samples: Floats = np.zeros((1, choices))
        self.centres: Floats = np.zeros(1)

    def known(self, rows: Ints | slice = slice(None)) -> Floats:
        """The values, with untried choices put just below the worst tried one."""
        values = self.values[rows]
        return np.where(self.samples[rows] > 0, values, values.min(axis=1, keepdims=True) - 1e-9)

    def update(self, cells: Ints, choices: Ints, targets: Floats, memory: float) -> None:
        """Average in `targets`, after multiplying the weight of earlier ones by `memory`."""
        self._add_rows(np.unique(cells[self.rows[cells] == 0]))
        entries = self.rows[cells] * self.values.shape[1] + choices
        values = self.values.ravel()
        samples = self.samples.ravel()
        samples *= memory
        samples += np.bincount(entries, minlength=len(values))
        errors = np.bincount(entries, targets - values[entries], len(values))
        values += errors / np.maximum(samples, 1e-9)

    def grid(self, rows: Ints | slice = slice(None)) -> Floats:
        """The continuous action of each (row, choice)."""
        fine = np.clip(self.centres[rows, None] + _FINE, -1, 1)
        return np.hstack([np.broadcast_to(_COARSE, (len(fine), len(_COARSE))), fine])

    def refine_grid(self) -> None:
        """Centre each row's fine actions on its best one that is not silence."""
        grid = self.grid()
        centre = len(_COARSE)
        best = np.where(grid > -1, self.known(), -np.inf).argmax(axis=1)
        moved = np.flatnonzero((best != centre) & self.samples.any(axis=1))
        self.centres[moved] = grid[moved, best[moved]]
        for array in (self.values, self.samples):
            array[moved, centre] = array[moved, best[moved]]
        self.samples[moved, centre + 1 :] = 0

    def arrays(self) -> dict[str, Array]:
        """Everything, by cell and not by row."""
        return {name: getattr(self, name)[self.rows] for name in ("values", "samples", "centres")}

    def restore(self, arrays: dict[str, Array]) -> None:
        """Fill an empty table from `arrays`, which need no `centres` if actions are levels."""
        cells = np.flatnonzero(arrays["samples"].any(axis=1) | arrays["values"].any(axis=1))
        self._add_rows(cells)
        for name, array in arrays.items():
            getattr(self, name)[1:] = array[cells]

    def _add_rows(self, cells: Ints) -> None:
        if len(cells):
            self.rows[cells] = len(self.values) + np.arange(len(cells))
            self.values = np.pad(self.values, ((0, len(cells)), (0, 0)))
            self.samples = np.pad(self.samples, ((0, len(cells)), (0, 0)))
            self.centres = np.pad(self.centres, (0, len(cells)))


class TabularLearner(RankingLearner):
    """Relative value iteration Q-learning, whose target is r + max Q(s') - mean max Q.

    Each entry is the mean of its targets, with older ones fading. Half of the links explore. The
    others play greedily, and only they set the price, since exploration spends power too.
    Continuous actions come from a grid, which each observation refines around its best action.
    """

    def __init__(
        self, task: Task, settings: dict[str, Any], seed: int, weights: dict[str, Array] | None
    ) -> None:
        self.task = task
        self._settings = settings
        self._seed = seed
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
        task = self.task
        settings = self._settings
        table = self._table
        # Under a cap the prices move fast, and the values need more updates to keep up.
        least_steps = 1000 if task.max_outage is None else 8000
        links = max(2, min(settings["links"], settings["slots"] // least_steps))
        explorers = links // 2
        rng = np.random.default_rng([self._seed, 1])
        env = HarqVectorEnv(replace(task, observation="discrete"), links, max_episode_steps=None)
        cell = self._cells(env.reset(seed=self._seed)[0])
        shape = (settings["steps_per_update"], links)
        cells, choices = np.empty((2, *shape), dtype=np.int64)
        targets = np.empty(shape)
        done = played / settings["slots"]
        while done < 1:
            known = table.known()
            begun = done
            greedy = known.argmax(axis=1)
            value = known.max(axis=1)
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
                cells[step] = cell
                choices[step] = choice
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

    def rank(self, rows: Array) -> Ranking:
        observer = self.task.observer
        table = self._table
        row = table.rows[np.ravel_multi_index(observer.cells(rows, observer), self._sizes)]
        scores = table.known(row) / self.task.rate
        if not self._continuous:
            costs = level_costs(self.task, rows)
            return lambda bias: (scores - bias * costs).argmax(axis=1)
        grid = table.grid(row)
        shares = ((grid + 1) / 2) ** 2
        return lambda bias: grid[np.arange(len(rows)), (scores - bias * shares).argmax(axis=1)]

    def weights(self) -> dict[str, Array]:
        arrays = self._table.arrays()
        if not self._continuous:
            del arrays["centres"]
        return arrays
