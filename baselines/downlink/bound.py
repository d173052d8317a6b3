"""A throughput that no transmitter exceeds, for tasks that have no exact optimum."""

import numpy as np
from scipy.optimize import minimize_scalar

from harq_gym._types import Floats
from harq_gym.envs.downlink.task import DownlinkTask
from harq_gym.phy.fading import Law

#: In a shorter block, the normal approximation's noise can carry more than the capacity.
_LEAST_BLOCKLENGTH = 100
#: The cells of the integral over the best user's gain, and the chance that is left in each tail.
_CELLS, _TAIL = 4096, 1e-9


def upper_bound(task: DownlinkTask) -> tuple[float, str] | None:
    """The lesser of the offered load and the capacity, where they are known, and its name."""
    bounds = []
    if task.load and task.packet_size:
        bounds.append((sum(task.load) * task.packet_size, "offered load"))
    law = task.fading.marginal
    if law and (task.code == "ideal" or (task.blocklength or 0) >= _LEAST_BLOCKLENGTH):
        bounds.append((_capacity(task, law), "capacity with full CSI"))
    return min(bounds, default=None)


def _capacity(task: DownlinkTask, law: Law) -> float:
    """Serve the strongest user of each slot, at log2(1 + SNR) but not above the highest rate.

    Any price on power gives a bound, and so does rounding each cell's gain up.
    """
    low, high = law.ppf(_TAIL) * task.mean_gains.min(), law.isf(_TAIL) * task.mean_gains.max()
    gains = np.geomspace(low, high, _CELLS)
    chances = np.diff(law.cdf(gains[:, None] / task.mean_gains).prod(axis=1), prepend=0)
    powers = np.array([0, *task.powers])
    bits: Floats = np.minimum(np.log2(1 + gains[:, None] * powers), max(task.rates))

    def dual(bits_for_budget: float) -> float:
        best = (bits - bits_for_budget * powers / task.budget).max(axis=1)
        return float(chances @ best + bits_for_budget)

    return min(float(minimize_scalar(dual, bounds=(0, dual(0)), method="bounded").fun), dual(0))
