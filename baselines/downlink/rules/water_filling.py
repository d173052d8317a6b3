"""Water-filling over time, for packets with deadlines."""

import numpy as np

from harq_gym._types import Floats, Ints
from harq_gym.baselines.downlink.rules.inversion import TINY_GAIN, Inversion, power_parameter
from harq_gym.baselines.search import Parameter
from harq_gym.envs.downlink.observation import Reading
from harq_gym.envs.downlink.task import DownlinkTask


class WaterFilling(Inversion):
    """Sends ``water_level`` - 1 / gain, and never more than decodes the block.

    In a packet's last slot it inverts the channel, up to ``power_limit``. An attempt that no other
    can be combined with is also sent only if it decodes.
    """

    name = "water-filling"

    @classmethod
    def power_parameters(cls, task: DownlinkTask) -> list[Parameter]:
        return [power_parameter("water_level", task), *super().power_parameters(task)]

    def power(self, seen: Reading, mcs: Ints) -> Floats:
        task, needed = self.task, self.needed_power(seen, mcs)
        filled = self.parameters["water_level"] - 1 / np.maximum(seen.gain, TINY_GAIN)
        last_chance = seen.block_attempts == task.max_attempts - 1
        if task.deadline:
            deadlines = task.traffic.deadlines
            last_chance |= (np.maximum(seen.age, seen.block_age) == deadlines - 1) & (deadlines > 0)
        limit = np.where(last_chance, self.parameters["power_limit"], filled)
        decoding = self.inverted(needed, limit)
        adds_up = ~last_chance & (task.combining.accumulates != "nothing")
        return np.where(decoding > 0, decoding, np.maximum(filled, 0) * adds_up)
