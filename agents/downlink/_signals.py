"""What a transmitter remembers of each user: the channel's level, and how fast it changes."""

import torch
from torch import Tensor

from harq_gym.agents._memory import Signals
from harq_gym.envs.downlink.task import DownlinkTask

#: The latest CQI is set against at most this many earlier ones.
_EARLIER_REPORTS = 3


class ReportsAndAnswers(Signals):
    """The reported channel, and each answer: 1 for an ACK, -1 for a NACK and 0 for none.

    The changes between reports show the speed of slow fading. Once fading is so fast that reports
    are independent, they no longer do. Answers come in every slot, so how often those agree with
    the few before still does.
    """

    spans = (16, 128, 1024)
    settling_slots = 256
    ridge = 1e-2

    def __init__(self, task: DownlinkTask) -> None:
        super().__init__(len(task.observer.names))
        self.users = task.users
        self.window = 4
        self._reports = min(task.cqi_history or 1, 1 + _EARLIER_REPORTS)
        # Until the reports have arrived, the observation shows CQI 0 in their place.
        self.lead = (task.cqi_delay or 0) + (task.cqi_period or 0) * self._reports
        self._one_attempt = 1 / task.max_attempts

        entries = task.observer.entries
        self._attempt = entries.index("ack_attempt")
        level_and_answer = torch.zeros(len(entries), 2)
        level_and_answer[0, 0] = 1  # The first entry is the latest CQI, or else the gain.
        level_and_answer[entries.index("ack"), 1] = 1
        level_and_answer[entries.index("nack"), 1] = -1
        self._level_and_answer = level_and_answer

    def forward(self, rows: Tensor) -> Tensor:
        return self._by_user(rows) @ self._level_and_answer

    def statistics(self, rows: Tensor, recent: Tensor) -> Tensor:
        shown = self._by_user(rows)
        levels, answers = recent.unbind(-1)
        level = levels[..., :1]
        changes = level - torch.cat([levels[..., 1:2], shown[..., 1 : self._reports]], -1)

        answer = answers[..., :1]
        is_first = shown[..., self._attempt : self._attempt + 1] < 1.5 * self._one_attempt
        signed = torch.cat([answer * is_first, answer * answers[..., 1:]], -1)
        return torch.cat([level, level * level, changes.abs(), answer, signed, signed.abs()], -1)

    def _by_user(self, rows: Tensor) -> Tensor:
        return rows.reshape(-1, self.users, self.entries // self.users)
