"""Earliest-deadline-first scheduling."""

import numpy as np

from harq_gym._types import Array, Ints
from harq_gym.baselines.downlink.rule import Memory
from harq_gym.baselines.downlink.rules.round_robin import RoundRobin
from harq_gym.envs.downlink.observation import Reading
from harq_gym.envs.downlink.task import DownlinkTask


class EarliestDeadline(RoundRobin):
    """Serves the user whose packet is due soonest. One who is out of coverage goes last.

    A full buffer's packet has the cell's longest deadline, and begins to wait at the user's turn.
    """

    name = "earliest-deadline"
    coverage_reports = 4  # so that it stays blind to an ordinary fade

    @classmethod
    def why_not(cls, task: DownlinkTask) -> str | None:
        return None if task.queued else "it needs packets' ages, which a full buffer has not"

    def first_memory(self) -> dict[str, float]:
        return {}

    def priority(self, seen: Reading, memory: Memory) -> Array:
        traffic = self.task.traffic
        if not traffic.is_mixed:
            return head_of_line_delay(seen)
        head_start = self.task.lifetime - traffic.lifetimes
        urgency = head_of_line_delay(seen) + head_start
        urgency = np.where(traffic.queued, urgency, memory["unserved_slots"] + 1)
        return np.asarray(self.class_weights * urgency)


def head_of_line_delay(seen: Reading) -> Ints:
    """The slots, this one included, that the oldest packet that can be sent has waited.

    A full buffer's packet is always new.
    """
    oldest = np.maximum(seen.age, seen.block_age)
    return np.asarray(np.maximum(oldest + 1, seen.ready))
