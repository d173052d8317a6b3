"""What the downlink's observations and actions mean."""

import numpy as np

from harq_gym.agents._meanings import Meanings, meanings
from harq_gym.envs.downlink.task import DownlinkTask

_ACTION = (
    "Action i serves user[i] at the linear power[i]. A new block gets mcs[i], which is rate[i] "
    "bits per channel use. A block that waits keeps its own."
)


@meanings.register
def _of_downlink(task: DownlinkTask) -> Meanings:
    user, mcs, power = np.indices(task.action_counts).reshape(3, -1)
    actions = {
        "meaning": _ACTION,
        "user": user.tolist(),
        "mcs": mcs.tolist(),
        "rate": np.array(task.rates)[mcs].tolist(),
        "power": np.array(task.powers)[power].tolist(),
    }
    return Meanings(list(task.observer.names), actions)
