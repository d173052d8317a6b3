"""No link adaptation."""

from harq_gym.baselines.downlink.rule import Rule
from harq_gym.envs.downlink.ids import LINK_ADAPTATION


class FixedMcs(Rule):
    """One rate for ever, ``rates[mcs]``. HARQ alone adapts to the channel."""

    name, home = "fixed-mcs", LINK_ADAPTATION
