"""The parameters by which a scheduler treats the classes of a mixed cell differently.

Class 0 is the reference, so each other class has a weight and an extra margin.
"""

from typing import Any

import numpy as np

from harq_gym.baselines.search import Parameter, Values
from harq_gym.envs.downlink.task import DownlinkTask

#: So wide a range holds strict priority either way.
_MOST_WEIGHT = 1e6
_MOST_MARGIN_DB = 30.0


def weight_parameters(task: DownlinkTask) -> list[Parameter]:
    """``class1_weight`` and so on, each of which multiplies the priority of its users."""
    return [
        Parameter(name, "a factor", 1.0, 1 / _MOST_WEIGHT, _MOST_WEIGHT, step=1.0, log=True)
        for name in _names(task, "weight")[1:]
    ]


def margin_parameters(task: DownlinkTask) -> list[Parameter]:
    """``class1_margin_db`` and so on, each of which adds to ``margin_db`` for its users."""
    return [
        Parameter(name, "dB", 0.0, -_MOST_MARGIN_DB, _MOST_MARGIN_DB, step=2.0)
        for name in _names(task, "margin_db")[1:]
    ]


def by_user(task: DownlinkTask, parameters: Values, what: str, default: float) -> Any:
    """Each user's ``weight`` or ``margin_db``, in a shape that broadcasts to (links, users)."""
    if not task.traffic.is_mixed:
        return default
    values = [parameters.get(name, default) for name in _names(task, what)]
    by_class = np.empty((max(map(np.size, values)), len(values)))
    for number, value in enumerate(values):
        by_class[:, number : number + 1] = value
    return by_class[:, task.traffic.classes]


def _names(task: DownlinkTask, what: str) -> list[str]:
    return [f"class{number}_{what}" for number in range(task.traffic.classes.max() + 1)]
