"""The grid that turns a tracker's level, slope and history into a protocol's states."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from harq_gym import limits
from harq_gym._types import Array, Floats, Ints
from harq_gym.baselines.feedback.fitting.link import LinkModel

#: The last two symbols, the older first.
HISTORIES = ("low, low", "low, high", "high, low", "high, high")
LEAST_AMPLITUDE = 1e-3
#: With one feedback bit, the grid has this many levels in the amplitude's usual change in a slot.
_LEVELS_IN_A_CHANGE = 6
_FEWEST_LEVELS, _SLOPES, _MOST_STATES = 24, 17, 16_384
#: The share of amplitudes that lie above the grid.
_ABOVE_GRID = 0.002
#: However noisy the estimate, this share of its change in a slot counts as the channel's own.
_LEAST_OWN_CHANGE = 0.2
_LEAST_MOMENTUM = 0.1


class Motion(NamedTuple):
    """How the amplitude moves, going by a link's sample of gains.

    Attributes:
        mean_gain: The gain of an amplitude of 1.
        mean_amplitude, top_amplitude: Its mean, and what it hardly ever exceeds.
        change: The deviation of its change in a slot, less the estimate's noise.
        momentum: The correlation of one such change with the next. It is near 1 where fading is
            slow and smooth, and near 0 for a random walk.
        noise: The deviation of the estimate's noise.
    """

    mean_gain: float
    mean_amplitude: float
    top_amplitude: float
    change: float
    momentum: float
    noise: float

    @classmethod
    def of(cls, link: LinkModel) -> Motion:
        """Measure it."""
        mean_gain = float(link.gains.mean()) or 1.0
        amplitudes = np.sqrt(link.gains / mean_gain)
        (seen, lagged), _ = np.cov(np.diff(amplitudes, axis=0))
        noise = link.task.impairments.csi_error / 2
        change = math.sqrt(max(seen - 2 * noise, _LEAST_OWN_CHANGE**2 * seen, LEAST_AMPLITUDE**2))
        momentum = float(np.clip((lagged + noise) / change**2, _LEAST_MOMENTUM, 1))
        top = max(float(np.quantile(amplitudes, 1 - _ABOVE_GRID)), 1) + change
        return cls(mean_gain, float(amplitudes.mean()), top, change, momentum, math.sqrt(noise))


class TrackerGrid:
    """As fine as the speed of fading calls for, and as a protocol's size allows.

    Attributes:
        shape: The numbers of histories, slopes and levels. A fourth axis is for the symbol.
        slopes, levels: Their values, each along its own axis. A slope is from -1 to 1.
    """

    def __init__(self, link: LinkModel, motion: Motion, sloped: bool) -> None:
        self.motion = motion
        most = min(_MOST_STATES, limits.MAX_PROTOCOL_ENTRIES // link.levels) // len(HISTORIES)
        # Many symbols leave room for few states, which then serve better as levels.
        side = min(_SLOPES // 2, math.isqrt(most) // 8) * sloped
        slopes = 2 * side + 1
        fine = _LEVELS_IN_A_CHANGE * math.sqrt(link.levels / 2) / motion.change
        levels = int(np.clip(fine * motion.top_amplitude, _FEWEST_LEVELS, most // slopes))
        self.shape = (len(HISTORIES), slopes, levels)
        self.states = math.prod(self.shape)
        self.slopes = (np.arange(-side, side + 1) / max(side, 1))[:, None, None]
        self.levels = np.linspace(0, motion.top_amplitude, levels)[:, None]
        # The states are numbered from this one, so that a link starts at the mean with no slope.
        mean = round((levels - 1) * motion.mean_amplitude / motion.top_amplitude)
        self._first = (HISTORIES.index("low, high") * slopes + side) * levels + mean

    def gain(self, amplitude: Floats) -> Floats:
        """The gain of each amplitude. It is never 0."""
        return np.asarray(self.motion.mean_gain * np.maximum(amplitude, LEAST_AMPLITUDE) ** 2)

    def state(self, high: Ints, slope: Floats, level: Floats) -> Ints:
        """The nearest state, after each history and a symbol that is `high` or not."""
        histories, slopes, levels = self.shape
        history = (2 * np.arange(histories)[:, None, None, None] + high) % histories
        row = np.rint((np.clip(slope, -1, 1) + 1) * (slopes // 2))
        column = np.rint(np.clip(level / self.motion.top_amplitude, 0, 1) * (levels - 1))
        state: Ints = ((history * slopes + row) * levels + column).astype(np.int64) - self._first
        return state + self.states * (state < 0)

    def table(self, values: Array) -> Array:
        """Values on the four axes, as a table with a row for each state."""
        return np.roll(values.reshape(self.states, -1), -self._first, axis=0)
