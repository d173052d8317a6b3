"""What a receiver remembers: the gains that it was shown."""

import numpy as np
import torch
from torch import Tensor

from harq_gym.agents._memory import Signals
from harq_gym.baselines.feedback.prediction import shown_gains
from harq_gym.envs.feedback.task import Task

#: A larger gain is remembered as this, since an entry of 1 stands for an infinite one.
_MOST_GAIN = 1000.0


class ShownGains(Signals):
    """They are linear, as the filter that predicts a fading gain is nearly linear in those."""

    spans = (16, 64)

    def __init__(self, task: Task) -> None:
        observer = task.observer
        super().__init__(len(observer.sizes))
        self.window = 32
        self._entry = observer.index("fading")
        self._bin_gains: Tensor | None = None
        if bins := observer.sizes[self._entry]:
            cells = np.zeros((bins, self.entries), np.int64)
            cells[:, self._entry] = np.arange(bins)
            gains = shown_gains(task, observer.observations(cells))
            self._bin_gains = torch.tensor(gains, dtype=torch.float32)
            self._bins_per_unit = 1 if observer.discrete else bins - 1

    def forward(self, rows: Tensor) -> Tensor:
        shown = rows[:, None, self._entry : self._entry + 1]
        if self._bin_gains is None:  # The entry is gain / (1 + gain).
            return shown / (1 - shown).clamp(min=1 / _MOST_GAIN)
        bins = (shown * self._bins_per_unit).round().long()
        return self._bin_gains[bins.clamp(0, len(self._bin_gains) - 1)]
