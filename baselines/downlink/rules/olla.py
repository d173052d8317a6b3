"""Outer-loop link adaptation (OLLA)."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from harq_gym._types import Ints
from harq_gym.baselines.downlink.rule import MOST_MARGIN_DB, Memory, from_db
from harq_gym.baselines.downlink.rules.inner_loop import InnerLoop
from harq_gym.baselines.search import Parameter
from harq_gym.envs.downlink.observation import Reading
from harq_gym.envs.downlink.task import DownlinkTask


class Olla(InnerLoop):
    """The inner loop, with a margin that the answers to first attempts move. It starts at 0 dB.

    A NACK raises the margin by ``step_db``. An ACK lowers it by so much less that it rests where
    a share ``target_bler`` of first attempts fail.

    A NACK of the lowest MCS and an ACK of the highest leave it alone, since no margin could change
    those. Otherwise it would wind up in a blockage, and be far too careful afterwards.
    """

    name = "olla"
    # Below these, a run would end before the margin settles, and the target would not show.
    searched: ClassVar[Mapping[str, tuple[float, float]]] = {
        "target_bler": (0.01, 0.99),
        "step_db": (0.05, 5.0),
    }
    settling_slots = 300

    @classmethod
    def rate_parameters(cls, task: DownlinkTask) -> list[Parameter]:
        return [
            Parameter("target_bler", "share of first attempts", 0.3, 1e-5, 0.99, 0.5, log=True),
            Parameter("step_db", "dB", 0.2, 1e-4, 10.0, step=0.7, log=True),
        ]

    def first_memory(self) -> dict[str, float]:
        return super().first_memory() | {"margin_db": 0.0}

    def mcs(self, seen: Reading, memory: Memory) -> Ints:
        target = self.parameters["target_bler"]
        up = self.parameters["step_db"]
        down = up * target / (1 - target)
        ladder, _ = self._ladder
        too_bold = seen.nack & (seen.ack_mcs != ladder[self._lowest_rungs])
        too_careful = seen.ack & (seen.ack_mcs != ladder[-1])
        change = (up * too_bold - down * too_careful) * (seen.ack_attempt == 1)
        memory["margin_db"] = np.clip(memory["margin_db"] + change, -MOST_MARGIN_DB, MOST_MARGIN_DB)
        return self.supported(seen, seen.snr / from_db(memory["margin_db"]))
