"""Thompson sampling on a belief about the SNR, in the manner of latent Thompson sampling."""

import math
from functools import cached_property

import numpy as np
from scipy.special import erfcx

from harq_gym._types import Floats, Ints
from harq_gym.baselines.downlink.rule import MARGIN, Memory, from_db
from harq_gym.baselines.downlink.rules.inner_loop import InnerLoop
from harq_gym.baselines.search import Parameter
from harq_gym.envs.downlink.observation import Reading
from harq_gym.envs.downlink.task import DownlinkTask

#: The standard deviation of the first belief, which is centred on the budget.
_FIRST_DOUBT_DB = 10.0
#: A CQI stands for the lower edge of its cell, and its middle is about this much higher.
_HALF_A_CQI_DB = 1.0
#: Keeps the logarithms of an SNR of 0, and of a rate that never decodes, finite.
_SNR_RANGE = 1e-12, 1e12


class Thompson(InnerLoop):
    """Draws an SNR from a belief, and sends the rate that it supports, less ``margin_db``.

    The belief is normal in dB, and widens by ``drift_db`` in each slot. CQIs and the answers to
    first attempts narrow it by Bayes' rule. Each of those tells of an SNR that lies about
    ``scatter_db`` from the present one. The draw is the rule, so ``deterministic`` leaves it in.
    """

    name = "thompson"
    settling_slots = 100

    @classmethod
    def rate_parameters(cls, task: DownlinkTask) -> list[Parameter]:
        return [
            MARGIN,
            Parameter("drift_db", "dB in a slot", 0.2, 1e-3, 20.0, step=1.0, log=True),
            Parameter("scatter_db", "dB", 1.0, 1e-2, 20.0, step=1.0, log=True),
        ]

    def first_memory(self) -> dict[str, float]:
        return super().first_memory() | {"snr_db": self.task.snr_db, "variance": _FIRST_DOUBT_DB**2}

    def mcs(self, seen: Reading, memory: Memory) -> Ints:
        mean, variance = memory["snr_db"], memory["variance"] + self.parameters["drift_db"] ** 2
        mean, variance = self._after_answer(seen, mean, variance)
        mean, variance = self._after_cqi(seen, mean, variance)
        memory["snr_db"], memory["variance"] = mean, variance
        drawn = mean + np.sqrt(variance) * self._rng.standard_normal(mean.shape)
        return self.supported(seen, from_db(drawn - self.parameters["margin_db"]))

    def _after_cqi(self, seen: Reading, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """A Kalman filter's update, where a report has just arrived."""
        reported = _to_db(seen.snr)
        weight = variance / (variance + self.parameters["scatter_db"] ** 2)
        if self.task.cqi == "nr":
            reported += _HALF_A_CQI_DB
            weight *= seen.cqi_age == self.task.cqi_delay
        return mean + weight * (reported - mean), (1 - weight) * variance

    def _after_answer(self, seen: Reading, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The moments given that the SNR was above what the MCS needs (an ACK), or below it."""
        side = np.where(seen.ack, 1.0, -1.0)
        spread = np.sqrt(variance + self.parameters["scatter_db"] ** 2)
        needed = self._needed_db[seen.ack_mcs] - _to_db(self.constant_power / self.task.budget)
        expected = side * (mean - needed) / spread
        # The normal density over its distribution function, which is large for a surprise.
        surprise = math.sqrt(2 / math.pi) / erfcx(-expected / math.sqrt(2))
        step = surprise * variance / spread * (seen.ack_attempt == 1)
        return mean + side * step, variance - step * (surprise + expected) * variance / spread

    @cached_property
    def _needed_db(self) -> Floats:
        return _to_db(self.task.observer.even_snrs)


def _to_db(snr: Floats) -> Floats:
    return 10 * np.log10(np.clip(snr, *_SNR_RANGE))
