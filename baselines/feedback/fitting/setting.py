"""What a search may know before it plays: the link's keywords and the receiver's own code."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from harq_gym import _checks, limits
from harq_gym._types import Floats
from harq_gym.baselines.feedback.defaults import make_task
from harq_gym.envs.feedback.impairments import Impairments
from harq_gym.envs.feedback.keywords import LinkSettings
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


class Setting:
    """A link on which protocols are fitted.

    Attributes:
        task: The link, with a stand-in for the protocol.
        rates: The rates that are allowed, in rising order. It is empty if any is.
        budget: The mean power that pilots leave for data, on the scale of a protocol's powers.
        exact: Whether the receiver can tell for sure which powers would decode the coming slot.
    """

    def __init__(self, link: LinkSettings, adapt_rate: bool) -> None:
        keywords: dict[str, Any] = dict(link)
        levels, rate = keywords.pop("levels", None), keywords.pop("rate", None)
        self.levels = _checks.integer("levels", 2 if levels is None else levels, 2, MOST_LEVELS)
        self.adapt_rate = adapt_rate
        self.rates = _allowed_rates(rate, keywords.get("bler"), adapt_rate)
        silent = np.zeros((1, self.levels), dtype=int)
        stand_in = Protocol(silent, max(self.rates, default=1.0), silent, silent)
        fading = keywords.pop("fading", "rayleigh")  # `make_task` would read its law.
        task = make_task(
            PROTOCOL, protocol=stand_in, price=0.0, fading_bins=None, info_bins=None, **keywords
        )
        self.task = replace(task, fading=fading)
        if task.max_outage and task.max_outage < LEAST_CAP:
            raise ValueError(
                f"max_outage must be at least {LEAST_CAP:g} for a search by simulation; "
                f"got {task.max_outage:g}. solve and optimal take lower caps"
            )
        options = task.impairments
        self.pilot_cost = options.pilot_cost(task.budget)
        self.budget = (task.budget - self.pilot_cost) / (1 - options.pilot_fraction)
        self.peak_power = task.peak_power or limits.MAX_POWER
        self.exact = not (options.csi_error or options.csi_delay or options.blocklength)
        self.exact &= options.bler is None
        self._modulation = MODULATIONS[options.modulation]
        self._curve_snrs = [_usable_snr(options, rate) for rate in self.rates if options.bler]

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


def shannon_snr(rates: Floats) -> Floats:
    """2**rate - 1."""
    return MODULATIONS["gaussian"].snr_for(rates)


def scaled_rate(rates: float | Floats, logarithm: Floats) -> Floats:
    """The rates whose Shannon SNR is ``exp(logarithm)`` times that of `rates`."""
    return MODULATIONS["gaussian"].information(shannon_snr(np.asarray(rates)) * np.exp(logarithm))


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
