"""Candidate protocols with their receivers, in batches of arrays."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from harq_gym._types import Bools, Floats, Ints
from harq_gym.baselines.feedback.fitting.setting import Setting, scaled_rate
from harq_gym.envs.feedback.receiver import (
    CASES,
    NEVER,
    OPEN,
    SPENT,
    OuterLoop,
    Receiver,
    reachable_cases,
)


class Drafts(NamedTuple):
    """A batch of candidates. Each array has the candidates on its first axis.

    A receiver's test passes from ``floor + margin * g``, where g is the gain at which its symbol
    would decode. Its threshold therefore follows any change of power or rate.

    Attributes:
        powers, rates, restarts, next_states: A protocol's tables, (candidates, states, levels).
        symbols: As a `Receiver` has them, (candidates, states, cases, 1 + tests).
        floors, margins: The tests, (candidates, states, cases, tests).
    """

    powers: Floats
    rates: Floats
    restarts: Bools
    next_states: Ints
    symbols: Ints
    floors: Floats
    margins: Floats

    @classmethod
    def blank(cls, count: int, states: int, levels: int, tests: int) -> Drafts:
        """Tables to fill in. Every entry restarts in silence, and every test gives symbol 0."""
        entries, rows = (count, states, levels), (count, states, len(CASES))
        return cls(
            np.zeros(entries),
            np.ones(entries),
            np.ones(entries, dtype=np.bool_),
            np.zeros(entries, dtype=np.int64),
            np.zeros((*rows, 1 + tests), dtype=np.int64),
            np.zeros((*rows, tests)),
            np.ones((*rows, tests)),
        )

    def repeated(self, count: int) -> Drafts:
        """New tables that hold `count` copies of a lone candidate."""
        return Drafts._make(np.repeat(table, count, axis=0) for table in self)

    def allowed(self, setting: Setting) -> Drafts:
        """Keep to the link's peak power and its rates."""
        powers = np.minimum(self.powers, setting.peak_power)
        return self._replace(powers=powers, rates=setting.nearest_rate(self.rates))

    def pruned(self, max_attempts: int) -> Drafts:
        """A lone candidate without the states that it can never reach."""
        kept = reachable_cases(self.restarts[0], self.next_states[0], max_attempts).any(axis=1)
        renumbered = self._replace(next_states=(np.cumsum(kept) - 1)[self.next_states])
        return Drafts._make(table[:, kept] for table in renumbered)

    def shifted(self, setting: Setting, shifts: Floats) -> Drafts:
        """Copies of a lone candidate, each moved by a row of two logarithms.

        The first raises every power, and free rates with them, so that the same gains decode.
        The second raises the SNR that free rates need, and the floors with it.
        """
        power, snr = shifts.T[:, :, None, None]
        moved = self.repeated(len(shifts))._replace(powers=self.powers * np.exp(power))
        if setting.rates:
            snr = -power
        else:
            moved = moved._replace(rates=scaled_rate(self.rates, power + snr))
        floors = np.minimum(self.floors * np.exp(snr)[..., None], NEVER)
        return moved._replace(floors=floors).allowed(setting)

    def receiver(self, setting: Setting, loop: OuterLoop | None = None) -> Receiver:
        """All the receivers as one, in which the candidates' states follow one another."""
        count, states, _ = self.powers.shape
        case = np.arange(len(CASES))[:, None]
        candidate, state = np.arange(count)[:, None, None, None], np.arange(states)[:, None, None]
        entry = (candidate, state, self.symbols[..., 1:])
        fresh = self.restarts[entry] | (case == SPENT)
        useful = setting.task.impairments.useful_power(self.powers)
        per_snr = self.margins / np.maximum(useful[entry], NEVER**-2)
        offsets = self.floors + fresh * per_snr * setting.snr_for(self.rates)[entry]
        slopes = (~fresh & (case == OPEN)) * per_snr * setting.code_gap(self.rates)[entry]
        offsets, slopes = (np.minimum(np.concatenate(table), NEVER) for table in (offsets, slopes))
        return Receiver(np.concatenate(self.symbols), offsets, slopes, loop)


class Family(NamedTuple):
    """Protocols of one form, as a function of some real parameters.

    Attributes:
        name: What a result's record calls it.
        size: The number of parameters. All zeros is a fair start, and 0.3 a fair step. The first
            scales the powers, and the second the rates.
        build: From (candidates, size) parameters to the candidates.
    """

    name: str
    size: int
    build: Callable[[Floats], Drafts]


def margin_of(parameter: Floats, setting: Setting) -> Floats:
    """A test's margin, from its parameter.

    An exact receiver's best margin is often 1, with a linear loss on either side, where a noisy
    search would never settle. So it gets a margin of exactly 1 over a range of the parameter.
    """
    offset = -np.clip(parameter, -0.4, 0.4) if setting.exact else 0.25
    margin: Floats = np.exp(0.5 * (parameter + offset))
    return margin


def stretched(knots: Floats, size: int) -> Floats:
    """Interpolate the last axis, linearly, to `size` values."""
    count = knots.shape[-1]
    distance = np.linspace(0, count - 1, size) - np.arange(count)[:, None]
    values: Floats = knots @ np.maximum(1 - np.abs(distance), 0)
    return values
