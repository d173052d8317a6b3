"""Link adaptation on a linear prediction of the channel from the recent CQIs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np

from harq_gym._types import Floats, Ints
from harq_gym.baselines.downlink.rule import MARGIN, Memory, from_db
from harq_gym.baselines.downlink.rules.inner_loop import InnerLoop
from harq_gym.baselines.search import Parameter
from harq_gym.envs.downlink.observation import Reading
from harq_gym.envs.downlink.task import DownlinkTask

#: A level, a slope and a curvature take three reports.
_REPORTS = 3
_MOST_WEIGHT = 5.0
#: With longer steps a search strays to margins at which every block has the highest rate.
_MARGIN_STEP_DB = 0.7


class CqiPredictor(InnerLoop):
    """The inner loop, on the SNR that the last three CQIs point to.

    In dB, that is the mean SNR, plus ``level`` times the latest report's distance from it, plus
    ``trend`` and ``curvature`` times the reports' first and second differences. With a ``level``
    of 1 and nothing else it is the inner loop, and with 0 it is a fixed MCS.
    """

    name = "cqi-predictor"
    # Beyond these, large weights that cancel each other make local optima.
    searched: ClassVar[Mapping[str, tuple[float, float]]] = {
        "level": (0.0, 1.5),
        "trend": (-1.0, 1.5),
        "curvature": (-1.0, 1.0),
    }
    special_cases = (
        {"level": 1.0, "trend": 0.0, "curvature": 0.0},
        {"level": 0.0, "trend": 0.0, "curvature": 0.0},
    )

    @classmethod
    def why_not(cls, task: DownlinkTask) -> str | None:
        if (task.cqi_history or 0) < _REPORTS:
            return f"it reads {_REPORTS} CQIs, so it needs cqi='nr' and as long a cqi_history"
        return super().why_not(task)

    @classmethod
    def rate_parameters(cls, task: DownlinkTask) -> list[Parameter]:
        starts = {"level": 0.5, "trend": 0.0, "curvature": 0.0}
        weights = [
            Parameter(name, "dB for each dB", start, -_MOST_WEIGHT, _MOST_WEIGHT, step=0.2)
            for name, start in starts.items()
        ]
        return [replace(MARGIN, step=_MARGIN_STEP_DB), *weights]

    def mcs(self, seen: Reading, memory: Memory) -> Ints:
        return self.supported(seen, self.predicted_snr(seen))

    def predicted_snr(self, seen: Reading) -> Floats:
        """The linear SNR that the reports point to, less the margin."""
        task = self.task
        tuned = self.parameters
        reports_db = 10 * np.log10(task.cqi_snrs)[seen.cqi_history[:, :, :_REPORTS]]
        latest, previous, earliest = np.moveaxis(reports_db, 2, 0)
        mean_db = 10 * np.log10(task.budget * task.mean_gains)
        predicted_db = (
            mean_db
            + tuned["level"] * (latest - mean_db)
            + tuned["trend"] * (latest - previous)
            + tuned["curvature"] * (latest - 2 * previous + earliest)
        )
        return from_db(predicted_db - tuned["margin_db"])
