"""Ladders: the state is a rung, which the symbols move so that it follows the gain."""

from __future__ import annotations

import numpy as np

from harq_gym._types import Floats, Ints
from harq_gym.baselines.feedback.fitting.drafts import Drafts, Family, margin_of
from harq_gym.baselines.feedback.fitting.setting import scaled_rate
from harq_gym.baselines.feedback.fitting.trials import Trials

MOST_RUNGS = 40
_SCALE, _CENTRE, _SPAN, _CURVE, _MARGIN, _COUNT, _TILT, _ARCH = range(8)


class Ladder:
    """A ladder whose first rung is silent, with a new packet in every slot.

    The receiver asks for the highest rung within reach that decodes, and else for the lowest.
    The methods take (candidates, parameters) arrays, and ignore any further parameters.

    Args:
        rungs: The number of rungs to start from.
        adapt_rate: Whether each rung has its own rate.
    """

    def __init__(self, trials: Trials, rungs: int, adapt_rate: bool) -> None:
        self.setting, self.adapt_rate = trials.setting, adapt_rate
        self._guess, self._rungs = trials.guess(True, 1), rungs
        self._reach = _TILT + 2 * adapt_rate
        name = "rate-ladder" if adapt_rate else "power-ladder"
        self.family = Family(name, self._reach + (self.setting.levels > 3), self._build)

    def rungs(self, x: Floats) -> Ints:
        """Each candidate's number of rungs."""
        count: Floats = np.rint(self._rungs * np.exp(x[:, _COUNT]))
        return np.clip(count, self.setting.levels, MOST_RUNGS).astype(np.int64)

    def margins(self, x: Floats, changes: Floats) -> Floats:
        """The receiver's margins, with (candidates, n) `changes` to their parameter."""
        return margin_of(x[:, [_MARGIN]] + changes, self.setting)

    def at(self, x: Floats, height: Floats) -> tuple[Floats, Floats]:
        """The powers and rates at (candidates, n) heights from 0 to 1."""
        setting, guess, value = self.setting, self._guess, x.T[:, :, None]
        span = min(0.7 * np.log2(self._rungs), 2.4) * np.exp(value[_SPAN])
        rise = span * (height ** np.exp(value[_CURVE]) - 0.4)
        if not self.adapt_rate:
            rate = scaled_rate(guess.rate, value[_SCALE] + value[_CENTRE])
            return guess.power * np.exp(value[_SCALE] - rise), np.broadcast_to(rate, rise.shape)
        shape = value[_TILT] * (height - 0.5) - 4 * value[_ARCH] * (height - 0.5) ** 2
        powers = np.minimum(guess.power * np.exp(value[_SCALE] + shape), setting.peak_power)
        gains = guess.gain * np.exp(value[_CENTRE] + rise)
        return powers, setting.rate_at(gains * setting.task.impairments.useful_power(powers))

    def _build(self, x: Floats) -> Drafts:
        rungs, levels = self.rungs(x), self.setting.levels
        height = np.clip((np.arange(rungs.max()) - 0.5) / (rungs[:, None] - 1), 0, 1)
        height[:, 0] = height[:, 1]
        powers, rates = self.at(x, height)
        powers[:, 0] = 0
        drafts = Drafts.blank(len(x), rungs.max(), levels, tests=levels - 1)
        drafts.next_states[:] = self._moves(x, rungs)
        entry = (np.arange(len(x))[:, None, None], drafts.next_states)
        drafts.powers[:], drafts.rates[:] = powers[entry], rates[entry]
        drafts.symbols[:] = np.arange(levels)
        drafts.margins[:] = self.margins(x, np.zeros(1))[:, :, None, None]
        return drafts

    def _moves(self, x: Floats, rungs: Ints) -> Ints:
        """The rung that each symbol leads to, of shape (candidates, most rungs, levels).

        Two symbols step down and up, and more take longer steps. Near the ends they stay apart,
        so that with as many rungs as symbols, each symbol names one.
        """
        levels = self.setting.levels
        symbol = np.arange(levels)
        offset = symbol - (levels - 1) / 2
        steps = np.ceil(np.abs(offset))
        if levels > 3:
            steps = np.rint(steps ** (1 + np.log2(1 + np.exp(x[:, self._reach, None, None] - 0.5))))
        moved = np.arange(rungs.max())[:, None] + np.sign(offset) * steps
        moves: Ints = np.clip(moved, symbol, rungs[:, None, None] - levels + symbol).astype(
            np.int64
        )
        return moves


def ladders(trials: Trials, adapt_rate: bool) -> list[Ladder]:
    """Two starts. Fast fading wants a short ladder and slow fading a long one."""
    levels = trials.setting.levels
    return [Ladder(trials, rungs, adapt_rate) for rungs in (levels, max(12, levels + 4))]
