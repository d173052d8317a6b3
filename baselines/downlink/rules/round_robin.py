"""Round-robin scheduling."""

from harq_gym.baselines.downlink import _classes
from harq_gym.baselines.downlink.rules.inner_loop import InnerLoop
from harq_gym.baselines.search import Parameter
from harq_gym.envs.downlink.ids import SCHEDULER
from harq_gym.envs.downlink.task import DownlinkTask


class RoundRobin(InnerLoop):
    """Serves the user who has gone longest without a turn, at the inner loop's rate.

    In a mixed cell, it and the schedulers that extend it have a weight and a margin for each class.
    """

    name = "round-robin"
    home = SCHEDULER
    needs_rates = False

    @classmethod
    def class_parameters(cls, task: DownlinkTask) -> list[Parameter]:
        margins = _classes.margin_parameters(task) if len(task.rates) > 1 else []
        return [*_classes.weight_parameters(task), *margins]
