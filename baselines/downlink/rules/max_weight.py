"""Max-weight scheduling, with an exponential weight on age."""

import numpy as np

from harq_gym._types import Array
from harq_gym.baselines.downlink.rule import Memory
from harq_gym.baselines.downlink.rules.cqi_predictor import CqiPredictor
from harq_gym.baselines.downlink.rules.earliest_deadline import EarliestDeadline, head_of_line_delay
from harq_gym.baselines.search import Parameter
from harq_gym.envs.downlink.observation import Reading
from harq_gym.envs.downlink.task import DownlinkTask

#: The search starts where a packet's weight grows by the factor exp(this) over its lifetime.
_FIRST_GROWTH = 1.0
_LEAST_WEIGHT = 1e-6
_MOST_WEIGHT = 10.0
_MOST_BONUS = 100.0


class MaxWeight(EarliestDeadline, CqiPredictor):
    """Serves the user with the most packets that this slot would carry, weighted by their age.

    The weight is exp(``weight`` × the oldest packet's age). A block that waits to be sent again
    counts ``bonus`` times its packets. The CQI predictor picks the rate. A user who is out of
    coverage goes last. Packets differ in size in a mixed cell, so there it counts their bits.
    """

    name = "max-weight"
    coverage_reports = 1

    @classmethod
    def why_not(cls, task: DownlinkTask) -> str | None:
        return EarliestDeadline.why_not(task) or CqiPredictor.why_not(task)

    @classmethod
    def tunable(cls, task: DownlinkTask) -> list[Parameter]:
        if task.users == 1:
            return super().tunable(task)
        start = _FIRST_GROWTH / int(task.traffic.lifetimes.min())
        return [
            Parameter("weight", "per slot", start, _LEAST_WEIGHT, _MOST_WEIGHT, step=0.7, log=True),
            Parameter("bonus", "a factor", 1.0, 1 / _MOST_BONUS, _MOST_BONUS, step=0.4, log=True),
            *super().tunable(task),
        ]

    def priority(self, seen: Reading, memory: Memory) -> Array:
        """The logarithm of the weighted packets, which cannot overflow."""
        traffic = self.task.traffic
        users = np.arange(self.task.users)
        mcs = self.supported(seen, self.predicted_snr(seen))
        room = traffic.block_packets[users, mcs]
        packets = np.where(seen.waiting, seen.block_packets, np.minimum(seen.queue, room))
        carried = np.maximum(packets, 1)
        if traffic.is_mixed:
            rates = np.take(self.task.rates, np.where(seen.waiting, seen.block_mcs, mcs))
            bits = np.where(traffic.queued, carried * traffic.packet_sizes, rates)
            carried = self.class_weights * bits
        bonus = seen.waiting * np.log(self.parameters["bonus"])
        urgency = self.parameters["weight"] * head_of_line_delay(seen)
        return np.asarray(np.log(carried) + bonus + urgency)
