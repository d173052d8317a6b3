"""No power control."""

from harq_gym.baselines.downlink.rule import Rule
from harq_gym.envs.downlink.ids import DEADLINE


class ConstantPower(Rule):
    """Sends at one ``power`` whenever a packet waits, whatever the channel."""

    name, home = "constant-power", DEADLINE
