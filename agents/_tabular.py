"""Batched average-reward Q-learning in NumPy."""

from dataclasses import replace
from typing import Any

import numpy as np

from harq_gym._types import Array, Floats
from harq_gym.agents._learner import Meter
from harq_gym.budget import BudgetController
from harq_gym.task import Task
from harq_gym.vector import HarqVectorEnv


class TabularLearner:
    """Relative value iteration Q-learning, whose target is r + max Q(s') - mean max Q.

    Each entry is the mean of its targets, with older ones fading. Half of the links explore. The
    others play greedily, and only they set the price, since exploration spends power too.
    """

    def __init__(
        self, task: Task, settings: dict[str, Any], seed: int, weights: dict[str, Array] | None
    ) -> None:
        self._task, self._settings, self._seed = task, settings, seed
        self._sizes = tuple(size or 0 for size in task.observer.sizes)
        self._values: Floats = np.zeros((int(np.prod(self._sizes)), int(task.levels)))
        self._samples: Floats = np.zeros_like(self._values)
        if weights:
            self._values[:], self._samples[:] = weights["values"], weights["samples"]

    @property
    def model(self) -> Floats:
        return self._values.reshape(*self._sizes, -1)

    def learn(self, controller: BudgetController, meter: Meter) -> None:
        task, settings, levels = self._task, self._settings, self._values.shape[1]
        links = max(2, min(settings["links"], settings["slots"] // 1000))
        explorers, rng = links // 2, np.random.default_rng([self._seed, 1])
        env = HarqVectorEnv(replace(task, observation="discrete"), links, max_episode_steps=None)
        cell = np.ravel_multi_index(tuple(env.reset(seed=self._seed)[0].T), self._sizes)
        entries = np.empty((settings["steps_per_update"], links), dtype=np.int64)
        targets: Array = np.empty(entries.shape)
        done = 0.0
        while done < 1:
            known = self._known(self._values, self._samples)
            greedy, value = known.argmax(axis=1), known.max(axis=1)
            exploration = 1 - done * (1 - settings["final_exploration"])
            for entry, target in zip(entries, targets, strict=True):
                action = greedy[cell]
                draw = rng.random(explorers) / max(exploration, 1e-9)
                np.copyto(action[:explorers], (draw * levels).astype(np.int64), where=draw < 1)
                observation, reward, _, _, info = env.step(action)
                entry[:] = cell * levels + action
                cell = np.ravel_multi_index(tuple(observation.T), self._sizes)
                target[:] = reward + controller.price_change(info["cost"], task.price) + value[cell]
                controller.count(info["cost"][explorers:])
                done = meter(links, info["bits"].sum(), info["cost"].sum())
            self._update(entries.ravel(), targets.ravel() - value[cell].mean())

    def _update(self, entries: Array, targets: Floats) -> None:
        values, samples = self._values.ravel(), self._samples.ravel()
        samples *= self._settings["memory"]
        samples += np.bincount(entries, minlength=len(values))
        errors = np.bincount(entries, targets - values[entries], len(values))
        values += errors / np.maximum(samples, 1e-9)

    @staticmethod
    def _known(values: Floats, samples: Floats) -> Floats:
        """The values, with untried levels put just below the worst tried one."""
        worst = values.min(axis=1, keepdims=True)
        return np.where(samples > 0, values, worst - 1e-9)

    def preferences(self, rows: Array) -> Array:
        observer = self._task.observer
        cell = np.ravel_multi_index(observer.cells(rows, observer), self._sizes)
        return self._known(self._values[cell], self._samples[cell]) / self._task.rate

    def weights(self) -> dict[str, Array]:
        return {"values": self._values.copy(), "samples": self._samples.copy()}
