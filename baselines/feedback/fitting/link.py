"""What a scheme may know of a link: its keywords, its code, and a sample of its gains."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from harq_gym import _checks, limits
from harq_gym._types import Floats
from harq_gym.baselines.feedback.defaults import make_task
from harq_gym.baselines.search import Limits
from harq_gym.core.rollout import stream_seed
from harq_gym.envs.feedback.impairments import Impairments
from harq_gym.envs.feedback.keywords import LinkSettings
from harq_gym.envs.feedback.population import Population
from harq_gym.envs.feedback.protocol import Protocol
from harq_gym.envs.feedback.task import PROTOCOL, Task
from harq_gym.phy.codes.modulation import MODULATIONS

MOST_LEVELS = 32
#: Rarer losses than this take too many slots to count.
LEAST_CAP = 1e-4
#: A constellation's curve is flat beyond this share of its bits.
_USABLE_BITS = 0.98
#: A code with a measured curve is taken to need the SNR of this error rate.
_USABLE_BLER = 0.1
_SAMPLED_LINKS = 8192
#: The best gains, this share of them, are too rare to build on.
_RARE = 0.005


class OneSlot(NamedTuple):
    """A power and a rate that suit packets of one slot, and the gain at which they decode."""

    power: float
    rate: float
    gain: float

    @property
    def design_gain(self) -> float:
        """The gain at which this power would carry this rate with an ideal code."""
        return float(shannon_snr(self.rate)) / self.power


class LinkModel:
    """A link on which protocols are fitted.

    Args:
        keywords: Those of ``gym.make``.
        adapt_rate: Whether packets may differ in rate.
        seed: Picks the sample of gains.

    Attributes:
        task: The link, with a stand-in for the protocol.
        limits: Its budget and its cap.
        rates: The rates that are allowed, in rising order. It is empty if any is.
        budget: The mean power that pilots leave for data, on the scale of a protocol's powers.
        exact: See `is_exact`.
    """

    def __init__(self, keywords: LinkSettings, adapt_rate: bool, seed: int = 0) -> None:
        rest: dict[str, Any] = dict(keywords)
        levels, rate = rest.pop("levels", None), rest.pop("rate", None)
        self.levels = _checks.integer("levels", 2 if levels is None else levels, 2, MOST_LEVELS)
        self.adapt_rate, self.seed = adapt_rate, seed
        self.rates = _allowed_rates(rate, rest.get("bler"), adapt_rate)
        silent = np.zeros((1, self.levels), dtype=int)
        stand_in = Protocol(silent, max(self.rates, default=1.0), silent, silent)
        fading = rest.pop("fading", "rayleigh")  # `make_task` would read its law.
        task = make_task(
            PROTOCOL, protocol=stand_in, price=0.0, fading_bins=None, info_bins=None, **rest
        )
        self.task = replace(task, fading=fading)
        if task.max_outage and task.max_outage < LEAST_CAP:
            raise ValueError(
                f"max_outage must be at least {LEAST_CAP:g} for a search by simulation; "
                f"got {task.max_outage:g}. solve and optimal take lower caps"
            )
        options = task.impairments
        self.max_attempts = task.max_attempts
        self.limits = Limits(task.budget, options.pilot_cost(task.budget), task.max_outage)
        self.budget = (task.budget - self.limits.pilots) / (1 - options.pilot_fraction)
        self.peak_power = task.peak_power or limits.MAX_POWER
        self.exact = is_exact(options)
        self.useful_power = options.useful_power
        self._modulation = MODULATIONS[options.modulation]
        self._curve_snrs = [_usable_snr(options, rate) for rate in self.rates if options.bler]

    @cached_property
    def gains(self) -> Floats:
        """What receivers see in three slots in a row, of shape (3, links)."""
        assert self.task.protocol is not None
        seed = stream_seed(self.seed, "tuning", stage=1)
        population = Population(self.task, [self.task.protocol], _SAMPLED_LINKS, seed)
        gains = []
        for _ in range(3):
            gains.append(population.gain)
            population.step(0)
        return np.array(gains)

    @cached_property
    def elasticity(self) -> float:
        """Log throughput over log power, at the budget, for constant power and single slots."""
        change = 0.3
        powers = np.minimum(self.budget * np.exp([[-change], [change]]), self.peak_power)
        rates, _, success = self._chances(powers)
        less, more = np.log(np.max(rates * success, axis=1))
        return float(np.clip((more - less) / (2 * change), 0, 1))

    def one_slot(self, silence: bool, attempts: int) -> OneSlot:
        """Where a search may start, going by the sample of gains.

        Args:
            silence: Whether the scheme can save its power in a fade.
            attempts: How many slots it has to keep a packet within the cap on outage.
        """
        mean_gain = self.task.impairments.mean_gain
        dearest = shannon_snr(np.array(self.rates)).max(initial=0) / mean_gain
        powers = np.geomspace(self.budget, 1e4 * max(self.budget, dearest), 200)
        powers = np.minimum(powers, self.peak_power)[:, None]
        rates, needed, success = self._chances(powers)
        spent = powers * (success if silence else 1)
        scores = rates * success * np.minimum(1, self.budget / spent)
        if cap := self.limits.max_outage:
            scores /= np.maximum((1 - success) / cap ** (1 / attempts), 1) ** 2
        row, column = np.unravel_index(scores.argmax(), scores.shape)
        return OneSlot(powers.item(row), rates.item(column), needed.item(row, column))

    def _chances(self, powers: Floats) -> tuple[Floats, Floats, Floats]:
        """A range of rates, and by (power, rate) the gain that one slot needs, and its chance."""
        gains = np.sort(self.gains[0])[: -int(_RARE * _SAMPLED_LINKS)]
        snrs = self.budget * self.task.impairments.mean_gain * np.geomspace(1e-6, 1e3, 200)
        rates = self.nearest_rate(self.rate_at(snrs))
        needed = self.snr_for(rates) / self.useful_power(powers)
        # The last term prefers the nearest miss where nothing decodes.
        return rates, needed, 1 - np.searchsorted(gains, needed) / len(gains) + 1e-9 / (1 + needed)

    def task_with(self, protocol: Protocol, price: float) -> Task:
        """The link with this transmitter."""
        return replace(self.task, protocol=protocol, price=price)

    def nearest_rate(self, rates: Floats) -> Floats:
        """The allowed rate that is nearest to each."""
        if not self.rates:
            highest = min(0.999 * self.task.rate_ceiling, limits.MAX_RATE)
            return np.clip(rates, limits.MIN_RATE, highest)
        allowed = np.array(self.rates)
        return allowed.take(np.searchsorted((allowed[1:] + allowed[:-1]) / 2, rates))

    def snr_for(self, rates: Floats) -> Floats:
        """The linear SNR at which one slot carries each allowed rate."""
        if self._curve_snrs:
            return np.interp(rates, self.rates, self._curve_snrs)
        usable = np.minimum(rates, _USABLE_BITS * self._modulation.bits_per_symbol)
        return self._modulation.snr_for(usable) * np.exp2(rates - usable)

    def code_gap(self, rates: Floats) -> Floats:
        """The SNR that a retransmission needs, over what the observation says is missing."""
        gap: Floats = self.snr_for(rates) / shannon_snr(rates)
        return gap if self._curve_snrs else np.ones_like(gap)

    def rate_at(self, snr: Floats) -> Floats:
        """The rate that one slot carries at each linear SNR."""
        if self._curve_snrs:
            return np.interp(snr, np.maximum.accumulate(self._curve_snrs), self.rates)
        return self._modulation.information(snr)


def is_exact(options: Impairments) -> bool:
    """Whether the receiver can tell for sure which powers would decode the coming slot."""
    return not (options.csi_error or options.csi_delay or options.blocklength or options.bler)


def shannon_snr(rates: float | Floats) -> Floats:
    """2**rate - 1."""
    return MODULATIONS["gaussian"].snr_for(np.asarray(rates))


def shannon_rate(snrs: float | Floats) -> Floats:
    """log2(1 + SNR)."""
    return MODULATIONS["gaussian"].information(np.asarray(snrs))


def _allowed_rates(rate: object, bler: Any, adapt_rate: bool) -> tuple[float, ...]:
    if rate is not None:
        if adapt_rate:
            raise ValueError(
                "rate fixes the rate, and this search adapts it. Leave rate out, and give any "
                "bler as {rate: table, ...}"
            )
        return (_checks.number("rate", rate, limits.MIN_RATE, limits.MAX_RATE),)
    rates = Impairments(bler=bler).bler_rates
    if bler is not None and not rates:
        raise ValueError(
            "one bler table describes one code: give its rate, or for a choice of rate give "
            "bler={rate: table, ...}"
        )
    return rates


def _usable_snr(options: Impairments, rate: float) -> float:
    table = options.bler_table(rate)
    snrs = np.geomspace(10 ** (table.snr_db[0] / 10), 10 ** (table.snr_db[-1] / 10), 1024)
    errors = table(snrs)
    return float(snrs[np.argmax(errors <= max(_USABLE_BLER, errors[-1]))])
