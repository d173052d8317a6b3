"""Caps on several users, as the one cap that a search keeps to.

All caps hold if the highest of the ratios of a user's loss to their cap is at most 1.
"""

from typing import Any

import numpy as np

from harq_gym._types import Floats
from harq_gym.baselines import search
from harq_gym.core.score import duty_cycle
from harq_gym.envs.downlink.task import DownlinkTask

#: Of two losses that are about level, the less certain one binds, by this many standard errors.
_DOUBT = 1.5


class UserLosses:
    """Each user's packets that ended and were lost, on the links of some candidates.

    A full buffer's blocks differ in size, and a cap holds for their bits too.
    """

    def __init__(self, task: DownlinkTask, candidates: int, links: int) -> None:
        self._task = task
        self._shape = (candidates, links)
        self._rates = np.array(task.rates)
        # Each is by (ended or lost, row, user).
        self._packets, self._bits = np.zeros((2, 2, candidates * links, task.users))

    def add(self, info: dict[str, Any]) -> None:
        """Take in one slot of every link."""
        counts = np.array([info["user_packet_done"], info["user_outage"]])
        self._packets += counts
        self._bits += counts * self._rates[info["mcs"], None]

    def with_binding_cap(self, tally: search.Tally, slots: int) -> search.Tally:
        """`tally` with the losses of each candidate's worst user, in units of that user's cap."""
        task = self._task
        running = duty_cycle(tally.power, task.budget)[:, None]
        options = []
        for user, cap in enumerate(task.user_caps):
            if cap is None:
                continue
            ended, lost = self._of(self._packets, user) / slots
            if task.traffic.queued[user]:  # What arrives in a pause is lost too.
                lost = ended - running * (ended - lost)
            else:
                ended_bits, lost_bits = self._of(self._bits, user) / slots
                options.append((ended_bits, lost_bits / cap))
            options.append((ended, lost / cap))

        no_bits = np.zeros(self._shape)
        tallies = [search.Tally(tally.bits, tally.energy, *each, no_bits) for each in options]
        worst = np.argmax([each.loss(_DOUBT) for each in tallies], axis=0)
        chosen = np.array(tallies)[worst, :, np.arange(len(worst))]
        return search.Tally(*chosen.swapaxes(0, 1))

    def _of(self, counts: Floats, user: int) -> Floats:
        return counts[..., user].reshape(2, *self._shape)
