"""From a feedback symbol to what is sent."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from harq_gym._simulator.backends import Backend
from harq_gym._types import Values

if TYPE_CHECKING:
    from harq_gym.codebook import Codebook
    from harq_gym.task import Task

#: The power, the scaled gain from which it decodes, and whether the packet ends regardless.
Transmission = tuple[Values, Values, Values]


class CodebookTransmitter:
    """Looks a level up in the codebook."""

    def __init__(self, task: Task, codebook: Codebook, backend: Backend) -> None:
        self._backend, self._error = backend, task.impairments.feedback_error
        self._levels = backend.constant(codebook.levels)
        self._powers = backend.table(np.array(codebook.powers))
        self._thresholds = backend.table(codebook.thresholds(task.rate))
        self._ends = backend.table(np.array(codebook.ends))

    def send(self, attempt: Values, level: Values, draw: Values) -> Transmission:
        if self._error:  # A corrupted symbol is any of the others, with equal probability.
            steps = np.minimum(draw / self._error, 1) * (self._levels - 1)
            other = (level + 1 + self._backend.native(np.int64(steps))) % self._levels
            level = self._backend.where(draw < self._error, other, level)
        entry = attempt * self._levels + level
        return self._powers(entry), self._thresholds(entry), self._ends(entry)


class ContinuousTransmitter:
    """Maps [-1, 1] linearly to amplitude, from silence to the peak."""

    def __init__(self, task: Task, backend: Backend) -> None:
        self._backend, self._error = backend, task.impairments.feedback_error
        self._peak, self._theta, self._last = task.max_power, task.theta, task.max_attempts - 1

    def send(self, attempt: Values, action: Values, draw: Values) -> Transmission:
        if self._error:  # A corrupted action is uniform on [-1, 1].
            action = self._backend.where(draw < self._error, 2 * draw / self._error - 1, action)
        amplitude = (action + 1.0) * 0.5
        power = self._peak * amplitude * amplitude
        return power, self._theta / (power + 1e-250), attempt == self._last


def make_transmitter(task: Task, backend: Backend) -> CodebookTransmitter | ContinuousTransmitter:
    """Return the task's transmitter."""
    if task.codebook:
        return CodebookTransmitter(task, task.codebook, backend)
    return ContinuousTransmitter(task, backend)
