"""Proportional-fair scheduling."""

import numpy as np

from harq_gym._types import Array
from harq_gym.baselines.downlink.rule import Memory
from harq_gym.baselines.downlink.rules.round_robin import RoundRobin
from harq_gym.envs.downlink.observation import Reading

#: The weight of each slot in a user's mean served rate.
AVERAGING_WEIGHT = 0.01
#: That mean when an episode begins, and the least that it is taken to be.
_FIRST_RATE, _LEAST_RATE = 1.0, 1e-9


class ProportionalFair(RoundRobin):
    """Serves the user with the highest log2(1 + the CQI's SNR) over their mean served rate.

    That mean is an exponential average of the rates that were ACKed. A user who is out of coverage
    goes last.
    """

    name = "proportional-fair"
    settling_slots = 200
    coverage_reports = 1

    def first_memory(self) -> dict[str, float]:
        return {"served_rate": _FIRST_RATE}

    def priority(self, seen: Reading, memory: Memory) -> Array:
        acked = np.take(self.task.rates, seen.ack_mcs) * seen.ack
        served = (1 - AVERAGING_WEIGHT) * memory["served_rate"] + AVERAGING_WEIGHT * acked
        memory["served_rate"] = served = np.maximum(served, _LEAST_RATE)
        return np.asarray(self.class_weights * np.log2(1 + seen.snr) / served)
