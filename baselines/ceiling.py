"""Upper bounds on feasible throughput, for links that the solvers do not cover."""

import math

import numpy as np

from harq_gym.baselines._solvers.perfect_csi import perfect_csi
from harq_gym.baselines._solvers.problem import Problem
from harq_gym.baselines.ergodic import ergodic_capacity, water_level
from harq_gym.codes.modulation import MODULATIONS
from harq_gym.fading import Law, Trace
from harq_gym.task import Task


def ceiling(task: Task, adapt_rate: bool | None = None) -> tuple[float, str] | None:
    """A throughput that no rate, codebook or receiver exceeds on this link, and its name.

    Poor CSI, feedback errors, a peak and a real constellation can only do harm, so the bounds
    ignore them. With iid fading, one rate and no decoding noise the bound is Proposition 9, and
    otherwise it is water-filling. There is none for a BLER table,
    or for fading of unknown law.
    """
    link, fading = task.impairments, task.fading
    if adapt_rate is None:
        protocol = getattr(task, "protocol", None)
        adapt_rate = protocol is not None and protocol.fixed_rate is None
    if link.bler is not None:
        return None
    data = 1 - link.pilot_fraction
    budget = (task.budget - link.pilot_cost(task.budget)) / data
    if isinstance(fading, Law) and link.blocklength is None and not adapt_rate:
        best = perfect_csi(Problem(fading, budget, task.combining, task.max_attempts, 0))
        return data * best.bound, "perfect-CSI bound"
    if isinstance(fading, Trace):
        gains = fading.gains[fading.gains > 0]
        level = water_level(1 / gains, np.full(len(gains), 1 / len(fading.gains)), budget)
        capacity = float(np.log2(np.maximum(level * gains, 1)).sum()) / len(fading.gains)
    elif fading.marginal is not None:
        capacity = ergodic_capacity(fading.marginal, budget, math.inf).throughput
    else:
        return None
    if link.blocklength is not None:
        # A lucky packet carries up to Z √(V / n) more in a slot, and E[max(Z, 0)] = 1 / √(2π).
        dispersion = MODULATIONS[link.modulation].dispersion(np.geomspace(1e-3, 1e9, 1000)).max()
        capacity += math.sqrt(dispersion / (link.blocklength * data) / (2 * math.pi))
    return data * capacity, "water-filling bound"
