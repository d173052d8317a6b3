"""Round-robin scheduling."""

from harq_gym.baselines.downlink.rules.inner_loop import InnerLoop
from harq_gym.envs.downlink.ids import SCHEDULER


class RoundRobin(InnerLoop):
    """Serves the user who has gone longest without a turn, at the inner loop's rate."""

    name = "round-robin"
    home = SCHEDULER
    needs_rates = False
