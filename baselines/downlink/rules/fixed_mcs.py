"""No link adaptation."""

from harq_gym.baselines.downlink.rule import Rule, one_mcs
from harq_gym.baselines.search import Parameter
from harq_gym.envs.downlink.ids import LINK_ADAPTATION
from harq_gym.envs.downlink.task import DownlinkTask


class FixedMcs(Rule):
    """One rate for ever, ``rates[mcs]``. HARQ alone adapts to the channel."""

    name = "fixed-mcs"
    home = LINK_ADAPTATION

    @classmethod
    def rate_parameters(cls, task: DownlinkTask) -> list[Parameter]:
        return one_mcs(task)
