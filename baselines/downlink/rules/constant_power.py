"""No power control."""

from harq_gym.baselines.downlink.rule import Rule, one_power
from harq_gym.baselines.search import Parameter
from harq_gym.envs.downlink.ids import DEADLINE
from harq_gym.envs.downlink.task import DownlinkTask


class ConstantPower(Rule):
    """Sends at one ``power`` whenever a packet waits, whatever the channel."""

    name = "constant-power"
    home = DEADLINE

    @classmethod
    def power_parameters(cls, task: DownlinkTask) -> list[Parameter]:
        return one_power(task)
