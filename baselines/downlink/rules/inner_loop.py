"""Inner-loop link adaptation: from the CQI to an MCS."""

from functools import cached_property

import numpy as np

from harq_gym._types import Floats, Ints
from harq_gym.baselines.downlink.rule import Memory, Rule, from_db
from harq_gym.baselines.search import Parameter
from harq_gym.envs.downlink.ids import LINK_ADAPTATION
from harq_gym.envs.downlink.observation import Reading
from harq_gym.envs.downlink.task import DownlinkTask
from harq_gym.phy.nr import CQI_BLER

MOST_MARGIN_DB = 30.0
MARGIN = Parameter("margin_db", "dB", 0.0, -MOST_MARGIN_DB, MOST_MARGIN_DB, step=2.0)
#: A CQI stands for exactly the SNR that some MCS needs, and rounding must not rule that one out.
_ROUNDING = 1 + 1e-9


class InnerLoop(Rule):
    """The highest rate that the CQI's SNR supports, less ``margin_db``.

    A rate is supported if its first attempt fails at most 10% of the time. Where a lower rate
    empties the queue, the lowest such is sent.
    """

    name, home = "inner-loop", LINK_ADAPTATION
    #: False for a scheduler, which still has users to choose among.
    needs_rates = True

    @classmethod
    def why_not(cls, task: DownlinkTask) -> str | None:
        one_rate = cls.needs_rates and len(task.rates) == 1
        return "it adapts the rate, and rates has only one" if one_rate else None

    @classmethod
    def rate_parameters(cls, task: DownlinkTask) -> list[Parameter]:
        return [MARGIN] if len(task.rates) > 1 else []

    def mcs(self, seen: Reading, memory: Memory) -> Ints:
        return self.supported(seen, seen.snr / from_db(self.parameters.get("margin_db", 0)))

    def supported(self, seen: Reading, snr: Floats) -> Ints:
        """The MCS for a channel that gives `snr` at the budget's power."""
        ladder, thresholds = self._ladder
        received = snr * (self.constant_power / self.task.budget * _ROUNDING)
        rung = np.searchsorted(thresholds[1:], received, side="right")
        if self.task.queued:
            rung = np.minimum(rung, np.searchsorted(self.task.block_packets[ladder], seen.queue))
        return ladder[rung]

    @cached_property
    def _ladder(self) -> tuple[Ints, Floats]:
        """The MCSs by rising rate, and the SNR from which each is supported.

        It leaves out one that holds no packet, or needs more SNR than a higher rate does.
        """
        ladder = np.argsort(self.task.rates)
        ladder = ladder[self.task.block_packets[ladder] > 0]
        thresholds = self.task.error_model.thresholds(CQI_BLER)[ladder]
        useful = thresholds <= np.minimum.accumulate(thresholds[::-1])[::-1]
        return ladder[useful], thresholds[useful]
