"""Inner-loop link adaptation: from the CQI to an MCS."""

from harq_gym._types import Ints
from harq_gym.baselines.downlink.rule import MARGIN, Memory, Rule, from_db
from harq_gym.baselines.search import Parameter
from harq_gym.envs.downlink.ids import LINK_ADAPTATION
from harq_gym.envs.downlink.observation import Reading
from harq_gym.envs.downlink.task import DownlinkTask


class InnerLoop(Rule):
    """The highest rate that the CQI's SNR supports, less ``margin_db``.

    A rate is supported if its first attempt fails at most 10% of the time. Where a lower rate
    empties the queue, the lowest such is sent.
    """

    name = "inner-loop"
    home = LINK_ADAPTATION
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
