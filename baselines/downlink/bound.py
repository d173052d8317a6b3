"""A throughput that no transmitter exceeds, for tasks that have no exact optimum."""

import math

import numpy as np
from scipy.optimize import minimize_scalar

from harq_gym._ranges import Range, quantiles
from harq_gym._types import Floats
from harq_gym.envs.downlink.task import DownlinkTask
from harq_gym.phy.fading import Law

#: In a shorter block, the normal approximation's noise can carry more than the capacity.
_LEAST_BLOCKLENGTH = 100
#: The cells of the integral over the best user's gain, and the chance that is left in each tail.
_CELLS, _TAIL = 4096, 1e-9
#: The cells of a range of mean gains.
_RANGE_CELLS = 256


def upper_bound(task: DownlinkTask) -> tuple[float, str] | None:
    """The lesser of the offered load and the capacity, where they are known, and its name.

    With ranges, it bounds the mean over the links' draws.
    """
    bounds = []
    if task.traffic.queued.all():
        bounds.append((math.fsum(task.mean_loads * task.traffic.packet_sizes), "offered load"))
    laws = [law for fading in task.fadings if (law := fading.marginal)]
    is_below_capacity = task.code == "ideal" or (task.blocklength or 0) >= _LEAST_BLOCKLENGTH
    if len(laws) == task.users and is_below_capacity:
        bounds.append((_capacity(task, laws), "capacity with full CSI"))
    return min(bounds, default=None)


def _mean_gains(gain_db: float | Range) -> Floats:
    """A user's linear mean gain, or the top of each equal cell of its range."""
    if isinstance(gain_db, Range):
        return 10 ** (quantiles(gain_db, np.arange(1, _RANGE_CELLS + 1) / _RANGE_CELLS) / 10)
    return np.array([10 ** (gain_db / 10)])


def _capacity(task: DownlinkTask, laws: list[Law]) -> float:
    """Serve the strongest user of each slot, at log2(1 + SNR) but not above the highest rate.

    Any price on power gives a bound, and so does rounding each cell's gain up.
    """
    users = list(zip(laws, map(_mean_gains, task.gain_db), strict=True))
    low = min(float(law.ppf(_TAIL)) * min(mean_gains) for law, mean_gains in users)
    high = max(float(law.isf(_TAIL)) * max(mean_gains) for law, mean_gains in users)
    gains = np.geomspace(low, high, _CELLS)
    cdfs = [law.cdf(gains[:, None] / mean_gains).mean(axis=1) for law, mean_gains in users]
    chances = np.diff(np.prod(cdfs, axis=0), prepend=0)
    powers = np.array([0, *task.powers])
    bits: Floats = np.minimum(np.log2(1 + gains[:, None] * powers), max(task.rates))

    def dual(bits_for_budget: float) -> float:
        best = (bits - bits_for_budget * powers / task.budget).max(axis=1)
        return float(chances @ best + bits_for_budget)

    return min(float(minimize_scalar(dual, bounds=(0, dual(0)), method="bounded").fun), dual(0))
