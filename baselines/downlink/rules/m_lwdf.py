"""Modified largest weighted delay first (M-LWDF) scheduling."""

from harq_gym._types import Array
from harq_gym.baselines.downlink.rule import Memory
from harq_gym.baselines.downlink.rules.earliest_deadline import EarliestDeadline, head_of_line_delay
from harq_gym.baselines.downlink.rules.proportional_fair import ProportionalFair
from harq_gym.envs.downlink.observation import Reading
from harq_gym.envs.downlink.task import DownlinkTask


class MLwdf(ProportionalFair):
    """Proportional fair, with each user's index multiplied by the age of their oldest packet."""

    name = "m-lwdf"

    @classmethod
    def why_not(cls, task: DownlinkTask) -> str | None:
        return EarliestDeadline.why_not(task)

    def priority(self, seen: Reading, memory: Memory) -> Array:
        return head_of_line_delay(seen) * super().priority(seen, memory)
