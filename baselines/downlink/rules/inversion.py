"""Truncated channel inversion."""

from collections.abc import Mapping

import numpy as np

from harq_gym._types import Floats, Ints
from harq_gym.baselines.downlink.rule import MARGIN, Rule, from_db
from harq_gym.baselines.search import Parameter
from harq_gym.envs.downlink.ids import DEADLINE
from harq_gym.envs.downlink.observation import Reading
from harq_gym.envs.downlink.task import DownlinkTask

#: A tuned power may lie this many times beyond the task's range of powers.
_REACH = 1000.0
TINY_GAIN = 1e-30


class Inversion(Rule):
    """Sends the least power that decodes, and waits if the block needs over ``power_limit``.

    Where the transmitter cannot be sure of decoding, it aims ``margin_db`` higher. With a late
    CQI it does not know what a failed block lacks, and aims to decode it in one attempt.
    """

    name = "inversion"
    home = DEADLINE

    @classmethod
    def why_not(cls, task: DownlinkTask) -> str | None:
        one_power = len(set(task.powers)) == 1
        return "it adapts the power, and powers has only one" if one_power else None

    @classmethod
    def power_parameters(cls, task: DownlinkTask) -> list[Parameter]:
        certain = task.cqi == "exact" and task.code == "ideal" and not task.csi_error
        return [power_parameter("power_limit", task), *([] if certain else [MARGIN])]

    @classmethod
    def searched_on(cls, task: DownlinkTask) -> Mapping[str, tuple[float, float]]:
        # All limits above the highest power play alike, and a search on that plateau is lost.
        lowest = min(set(task.powers) - {0}) / _REACH
        return {"power_limit": (lowest, max(task.powers)), **cls.searched}

    def power(self, seen: Reading, mcs: Ints) -> Floats:
        return self.inverted(self.needed_power(seen, mcs), self.parameters["power_limit"])

    def needed_power(self, seen: Reading, mcs: Ints) -> Floats:
        """What would just decode the waiting block, or else a new one."""
        if self.task.cqi == "exact":
            snr = seen.needed_snr(mcs)
        else:
            snr = self.task.observer.even_snrs[np.where(seen.waiting, seen.block_mcs, mcs)]
        return snr * from_db(self.parameters.get("margin_db", 0)) / np.maximum(seen.gain, TINY_GAIN)

    def inverted(self, needed: Floats, limit: Floats) -> Floats:
        """The least of the task's powers that is enough, or 0 if `needed` is over `limit`."""
        levels = self._levels[self._levels > 0]
        return np.where(needed <= limit, np.append(levels, 0)[np.searchsorted(levels, needed)], 0)


def power_parameter(name: str, task: DownlinkTask) -> Parameter:
    """A linear power that starts where it would spend the budget on a quarter of the slots."""
    levels = [power for power in task.powers if power]
    start = float(np.clip(4 * task.budget, min(levels), max(levels)))
    low, high = min(levels) / _REACH, max(levels) * _REACH
    return Parameter(name, "linear", start, low, high, step=0.5, log=True)
