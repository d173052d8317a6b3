"""Dual ascent under a cap on outage, which watches the greedy policy on links of its own."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from harq_gym.agents.learner import Learner
from harq_gym.core.budget import BudgetController
from harq_gym.core.playing import playing
from harq_gym.core.task import BaseTask

#: A run's probes together play at most as many slots as this many trials of calibration.
_TRIALS = 5
#: Two prices that pull against each other need this much longer steps to settle within a run.
_PACE = 5


def _aim(cap: float, trial_slots: int) -> float:
    """An outage far enough under `cap` to leave calibration room for its sampling error."""
    error = 1 / math.sqrt(cap * 0.7 * trial_slots)  # A slot holds about 0.7 packets.
    return cap * min(max(0.97 - 2 * error, 0.5), 0.95)


class Probe:
    """Sets both of a controller's prices.

    Exploration alone loses more packets than a small cap allows, so the learner's own play would
    drive the outage price far too high.

    Attributes:
        slots: The slots that it has played, those before an interruption included.
    """

    def __init__(
        self,
        task: BaseTask,
        learner: Learner,
        settings: dict[str, Any],
        controller: BudgetController,
        seed: int,
        slots: int,
    ) -> None:
        assert task.max_outage is not None
        self._learner, self._controller, self.slots = learner, controller, slots
        size = max(_TRIALS * settings["calibration_slots"] // settings["price_updates"], 1)
        links = min(max(size // 25, 1), 2048)
        self._steps, self._size = size // links, size // links * links
        self._dual = replace(
            controller,
            step_size=min(_PACE * settings["price_step"], 1),
            window=self._size,
            max_outage=_aim(task.max_outage, settings["calibration_slots"]),
            spent=0.0,
            slots=0,
            packets=0,
            outages=0,
        )
        self._env = playing(task).vector(task, links)
        self._observation, _ = self._env.reset(seed=seed)

    def update_prices(self) -> None:
        """Play the greedy policy for a while, and take one step of dual ascent."""
        policy, dual = self._learner.policies().greedy(self._size), self._dual
        infos = []
        for _ in range(self._steps):
            self._observation, _, _, _, info = self._env.step(policy.predict(self._observation)[0])
            infos.append(info)
        costs, ended, lost = (
            np.array([info[key] for info in infos]) for key in ("cost", "packet_done", "outage")
        )
        dual.count(costs)
        dual.count_outages(ended, lost)
        self._controller.price, self._controller.outage_price = dual.price, dual.outage_price
        self.slots += self._size
