"""Adaptive delta modulation of the channel's amplitude, with a slope.

Both ends keep a level, a slope, and whether each of the last two symbols was low or high. Level
plus slope predicts the amplitude, and the symbol corrects that by a step. The slot is then sent
for an amplitude a little below the new level. Amplitudes are relative to their root mean square.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from harq_gym._types import Floats, Ints
from harq_gym.baselines.feedback.fitting.design import Design
from harq_gym.baselines.feedback.fitting.link import LinkModel, OneSlot, shannon_rate
from harq_gym.baselines.feedback.fitting.scheme import (
    STEP,
    STEP_DB,
    Scheme,
    from_db,
    positive,
    signed,
)
from harq_gym.baselines.feedback.protocols.tracker_grid import (
    HISTORIES,
    LEAST_AMPLITUDE,
    Motion,
    TrackerGrid,
)
from harq_gym.baselines.search import Parameter
from harq_gym.envs.feedback.protocol import Description
from harq_gym.envs.feedback.receiver import CASES, DECODED_CASE, OPEN_CASE

_FINE, _FINEST = STEP / 2, STEP / 3
# Every start below is near where searches end on Jakes fading, and none is a limit. A run of equal
# symbols means that the level lags, so its steps are longer.
_FIRST_STEPS = np.array([[1.6, 0.6], [1.0, 1.0], [1.1, 0.6], [0.75, 2.0]])
_FIRST_BACKOFFS = np.array([[2.0, 1.1]] * len(HISTORIES))
_FIRST_RETRANSMISSION_DB = np.array([[-3.7, 0.0]] * len(HISTORIES))
#: The amplitude's change in a slot on iid Rayleigh fading, where there is nothing to track.
_IID_CHANGE = 0.6
#: The least pull to start from, and the same where it must bring the two ends back in sync.
_LEAST_PULL, _MERGING_PULL = 1e-3, 0.04


def starts(link: LinkModel) -> list[Scheme]:
    """One that sends a new packet in every slot, and one whose symbol 0 is also a NACK."""
    motion = Motion.of(link)
    forms = [False, True] if link.max_attempts > 1 else [False]
    return [_scheme(link, motion, retransmits) for retransmits in forms]


def _scheme(link: LinkModel, motion: Motion, retransmits: bool) -> Scheme:
    """NACKs tell little of a trend, so the form that retransmits has no slope."""
    one_slot = link.one_slot(not retransmits, 1)
    cutoff = 0.1 if link.adapt_rate else 0.5
    if retransmits or link.limits.max_outage:
        cutoff = 0.03
    parameters = [
        *_level_parameters(link, motion, retransmits),
        positive("cutoff", "gain", start=cutoff * one_slot.gain),
    ]
    if retransmits:
        parameters.append(signed("power_db", "dB", _FIRST_RETRANSMISSION_DB, STEP_DB))
    else:
        parameters += _slope_parameters(motion)
    parameters += _sending_parameters(link, motion, one_slot, retransmits)
    grid = TrackerGrid(link, motion, sloped=not retransmits)
    return Scheme(
        "tracker with retransmissions" if retransmits else "tracker",
        parameters,
        lambda **values: Tracker(link, grid, **values).design(),
        lambda **values: Tracker(link, grid, **values).rule(),
    )


def _level_parameters(link: LinkModel, motion: Motion, retransmits: bool) -> list[Parameter]:
    """Steps grow with the speed of fading, and shrink with its smoothness and with more symbols."""
    momentum = 1.0 if retransmits else motion.momentum
    step = (0.75 - 0.2 * momentum) * motion.change * (2 / link.levels) ** 0.75
    least_pull = _MERGING_PULL if link.task.impairments.hidden_state else _LEAST_PULL
    pull = max(min(motion.change / _IID_CHANGE, 1) ** 2, least_pull)
    backoffs, backoff_step = _FIRST_BACKOFFS, 0.2
    if retransmits:  # A failure costs less, and the level says less.
        pull, backoffs, backoff_step = 2 * pull, backoffs / 2, backoff_step + 0.1
    return [
        positive("step", "amplitude", step, _FINE),
        positive("steps", "steps", _FIRST_STEPS**momentum, _FINE),
        signed("growth", "log step per amplitude", start=0.1, step=_FINE),
        Parameter("pull", "share", min(pull, 0.8), low=1e-4, high=1.0, step=STEP, log=True),
        signed("backoffs", "steps", backoffs, backoff_step),
    ]


def _slope_parameters(motion: Motion) -> list[Parameter]:
    """A slope lasts where fading is slow and smooth. Its spring turns it back toward the mean."""
    change, momentum = motion.change, motion.momentum
    decay = min(1.3 * min(change / _IID_CHANGE, 1) + (1 - momentum) ** 2, 0.9)
    return [
        positive("steepest", "amplitude a slot", start=2.4 * change, step=_FINE),
        Parameter("decay", "share", decay, low=1e-3, high=1.5, step=STEP, log=True),
        positive("slope_share", "share", start=0.6 * momentum, step=_FINE),
        positive("spring", "share", start=min(6 * change**2, 0.3) * momentum**2),
    ]


def _sending_parameters(
    link: LinkModel, motion: Motion, one_slot: OneSlot, retransmits: bool
) -> list[Parameter]:
    """Water-filling if the rate adapts, and else channel inversion. Doubt adds a margin."""
    tilt_unit = "dB of power per dB of gain"
    if link.adapt_rate:
        parameters = [
            positive("power", "linear", 1.35 * min(link.budget, one_slot.power), _FINEST),
            signed("tilt", tilt_unit, start=0.0, step=0.05),
        ]
    else:
        snr = one_slot.power * one_slot.design_gain
        parameters = [positive("design_snr", "linear", snr, _FINE)]
        if retransmits:
            parameters.append(signed("tilt", tilt_unit, start=0.7, step=0.12))
    if retransmits or not link.exact:
        parameters.append(signed("margin_db", "dB", start=0.3, step=STEP_DB / 2))
    if retransmits:
        parameters.append(signed("guard", "amplitude", start=-0.2, step=0.05))
    elif motion.noise:
        parameters.append(signed("guard", "amplitude", start=motion.noise, step=motion.noise / 4))
    return parameters


@dataclass(frozen=True)
class Tracker:
    """One tracker. `rule` shows what each parameter does.

    A table has a row for each of the `HISTORIES`, and a column for a low and for a high symbol.
    In `backoffs`, the first column is for symbol 0 alone.

    Attributes:
        power: The level that the power is water-filled to, if the rate adapts.
        design_snr: The SNR that the rate needs with an ideal code, if it does not.
        tilt: The power is also multiplied by the relative gain to this exponent.
        power_db: A table of changes to the power. With it, symbol 0 also asks to retransmit.
    """

    link: LinkModel
    grid: TrackerGrid
    step: float
    steps: Floats
    growth: float
    pull: float
    backoffs: Floats
    cutoff: float
    steepest: float = 0.0
    decay: float = 1.0
    slope_share: float = 0.0
    spring: float = 0.0
    power: float = 0.0
    design_snr: float = 0.0
    tilt: float = 0.0
    power_db: Floats | None = None
    margin_db: float = 0.0
    guard: float = 0.0

    def design(self) -> Design:
        """Its tables. Until the last step, the axes are history, slope, level and symbol."""
        grid, levels = self.grid, self.link.levels
        symbol, mean = np.arange(levels), grid.motion.mean_amplitude
        level, slope = grid.levels, self.steepest * grid.slopes
        step = self.step * np.exp(self.growth * (level - 1))
        correction = step * _by_symbol(self.steps, self._high) * (2 * symbol - (levels - 1))
        new_level = level + slope + self.pull * (mean - level) + correction
        new_slope = (1 - self.decay) * slope + self.spring * (mean - level)
        new_slope = new_slope + self.slope_share * correction
        aim = new_level - step * _by_symbol(self.backoffs, np.minimum(symbol, 1))
        powers, rates = self._sent(grid.gain(aim - self.guard))

        next_states = grid.state(self._high, new_slope / (self.steepest or 1), new_level)
        rows = (grid.states, len(CASES))
        design = Design(
            grid.table(powers),
            grid.table(rates),
            np.ones((grid.states, levels), dtype=np.bool_),
            grid.table(next_states),
            np.tile(symbol, (*rows, 1)),
            np.broadcast_to(grid.table(grid.gain(aim[..., 1:]))[:, None], (*rows, levels - 1)),
            np.zeros((*rows, levels - 1)),
        )
        if self.power_db is not None:
            design.restarts[:, 0] = False
            design.symbols[:, OPEN_CASE], design.symbols[:, DECODED_CASE, 0] = 0, 1
        return design

    @property
    def _high(self) -> Ints:
        """By symbol, 1 if it is in the upper half."""
        return np.asarray(2 * np.arange(self.link.levels) // self.link.levels)

    def _sent(self, gain: Floats) -> tuple[Floats, Floats]:
        """The power and the rate for each gain, which then just decodes with the margin."""
        link, usable = self.link, gain / from_db(self.margin_db)
        powers = (gain > self.cutoff) * 1.0
        if self.tilt:
            powers *= (gain / self.grid.motion.mean_gain) ** self.tilt
        if self.power_db is not None:
            powers *= _by_symbol(from_db(self.power_db), self._high)
        if not link.adapt_rate:
            rate = link.nearest_rate(shannon_rate(self.design_snr))
            return powers * link.snr_for(rate) / usable, np.full(gain.shape, rate)
        powers = np.minimum(powers * self.power * np.abs(1 - self.cutoff / gain), link.peak_power)
        snrs = usable * link.useful_power(powers)
        rates = link.nearest_rate(link.rate_at(snrs))
        if link.rates:
            powers *= link.snr_for(rates) / np.maximum(snrs, LEAST_AMPLITUDE**4)
        return powers, rates

    def rule(self) -> Description:
        """It in words, with these parameters."""
        grid, motion, levels = self.grid, self.grid.motion, self.link.levels
        sloped, away = self.steepest > 0, f"({motion.mean_amplitude:.3g} - level)"
        lines = [
            f"Both ends track the amplitude, √(gain / {motion.mean_gain:.3g}). For symbol f:",
            f"  step       = {self.step:.3g} × exp({self.growth:.3g} × (level - 1))",
            f"  correction = (2f - {levels - 1}) × size × step",
            f"  new level  = level{' + slope' * sloped} + {self.pull:.3g} × {away} + correction",
        ]
        if sloped:
            lines.append(
                f"  new slope  = {1 - self.decay:.3g} × slope + {self.spring:.3g} × {away}"
                f" + {self.slope_share:.3g} × correction, within ±{self.steepest:.3g}"
            )
        lines += [
            "  aim        = new level - backoff × step",
            *self._table(),
            "The receiver sends the highest f whose aim the amplitude reaches, or else 0.",
            *self._sending(),
            f"The level is rounded to {grid.levels.size} values from 0 to {grid.levels.max():.3g}"
            + f", and the slope to {grid.slopes.size}" * sloped
            + ".",
        ]
        values = grid.table(np.broadcast_to(grid.levels.round(4), (*grid.shape, 1)))
        return Description("\n".join(lines), "tracked amplitude", tuple(values.ravel().tolist()))

    def _table(self) -> list[str]:
        columns = {"size: low, high f": self.steps, "backoff: f = 0, > 0": self.backoffs}
        if self.power_db is not None:
            columns["dB: low, high f"] = self.power_db
        lines = ["  last two f" + "".join(f"{title:>22}" for title in columns)]
        for row, history in enumerate(HISTORIES):
            cells = (f"{table[row, 0]:15.2f}{table[row, 1]:7.2f}" for table in columns.values())
            lines.append(f"  {history:<10}" + "".join(cells))
        return lines

    def _sending(self) -> list[str]:
        link, mean_gain = self.link, self.grid.motion.mean_gain
        aim = f"(aim {'-+'[self.guard < 0]} {abs(self.guard):.3g})" if self.guard else "aim"
        changes = f" × (g / {mean_gain:.3g})^{self.tilt:.2g}" * bool(self.tilt)
        changes += ", changed by the dB above" * (self.power_db is not None)
        with_margin = f" with a margin of {self.margin_db:.2g} dB" * bool(self.margin_db)
        if link.adapt_rate:
            power = f"{self.power:.4g} × (1 - {self.cutoff:.3g} / g)"
            rate = f"what g carries{with_margin}"
            rate += ", rounded to one of the link's, with the power to match" * bool(link.rates)
        else:
            power = f"(what g needs{with_margin})"
            rate = f"{link.nearest_rate(shannon_rate(self.design_snr)):.4g}"
        packets = "Every slot has a new packet."
        if self.power_db is not None:
            packets = "But while a packet can go on, f = 0 is a NACK and any other f an ACK."
        return [
            packets,
            f"A slot is sent for the gain g = {mean_gain:.3g} × {aim}²,"
            f" or is silent if g ≤ {self.cutoff:.3g}:",
            f"  power      = {power}{changes}" + ", up to the peak" * bool(link.task.peak_power),
            f"  rate       = {rate}",
        ]


def _by_symbol(table: Floats, columns: Ints) -> Floats:
    """A table of parameters, with the given column for each symbol, on a tracker's four axes."""
    return table[:, None, None, columns]
