"""Upper bounds on feasible throughput, for any transmitter and receiver on a link."""

import math

import numpy as np

from harq_gym._ranges import any_range
from harq_gym.baselines.feedback._solvers.abandoning import abandoning_bound
from harq_gym.baselines.feedback._solvers.problem import Problem
from harq_gym.baselines.feedback.ergodic import ergodic_capacity, water_level
from harq_gym.envs.feedback.task import Task
from harq_gym.phy.codes.modulation import MODULATIONS
from harq_gym.phy.fading import Law, Process, Trace


def ceiling(task: Task, adapt_rate: bool | None = None) -> tuple[float, str] | None:
    """A score that no rate, codebook, protocol or receiver exceeds on the task's link.

    With iid fading, one rate and no decoding noise, it is the optimum with perfect CSI at a
    transmitter that may pause and abandon packets. Otherwise it is water-filling. Poor CSI,
    feedback errors, a peak, a real constellation and a cap on outage can only do harm, so both
    bounds ignore them, and hold whichever shares the cap limits. ``gain_db`` counts as SNR.

    ``solve("perfect-csi")`` is no bound. With four attempts at 0 dB it gives 0.947, and abandoning
    packets raises that to 0.954.

    Args:
        task: Gives the link, the budget, the combining rule and the number of attempts.
        adapt_rate: Whether packets may differ in rate. By default, whether the task's own do.

    Returns:
        Bits per channel use and the bound's name, or None for a BLER table, a range of
        ``gain_db``, or fading of unknown distribution.

    >>> from harq_gym.baselines import make_task
    >>> value, name = ceiling(make_task("HarqGym/Feedback-v0", snr_db=10), adapt_rate=True)
    >>> round(value, 3), name
    (2.979, 'water-filling bound')
    """
    link, fading = task.impairments, task.fading
    if link.bler is not None or any_range(link.gain_db):
        return None
    if adapt_rate is None:
        adapt_rate = task.protocol is not None and task.protocol.fixed_rate is None
    data = 1 - link.pilot_fraction
    budget = link.mean_gain * (task.budget - link.pilot_cost(task.budget)) / data
    if isinstance(fading, Law) and link.blocklength is None and not adapt_rate:
        problem = Problem(fading, budget, task.combining, task.max_attempts, 0)
        return data * abandoning_bound(problem), "perfect-CSI bound"
    capacity = _water_filling(fading, budget)
    if capacity is None:
        return None
    return data * (capacity + _short_block_excess(task)), "water-filling bound"


def _water_filling(fading: Process, budget: float) -> float | None:
    if isinstance(fading, Trace) and fading.fast is None:
        gains = fading.gains[fading.gains > 0]
        level = water_level(1 / gains, np.full(len(gains), 1 / len(fading.gains)), budget)
        return float(np.log2(np.maximum(level * gains, 1)).sum()) / len(fading.gains)
    if fading.marginal is None:
        return None
    return ergodic_capacity(fading.marginal, budget, math.inf).throughput


def _short_block_excess(task: Task) -> float:
    """The most by which the normal approximation lets a slot carry more than its capacity."""
    link = task.impairments
    if link.blocklength is None:
        return 0.0
    symbols = link.blocklength * (1 - link.pilot_fraction)
    # Decoder noise adds up to Z √(V / n) to a slot's information, and E[max(Z, 0)] = 1 / √(2π).
    dispersion = MODULATIONS[link.modulation].dispersion(np.geomspace(1e-3, 1e9, 1000)).max()
    noise_gain = math.sqrt(dispersion / symbols / (2 * math.pi))
    log_term = math.log2(max(2 * task.max_attempts * symbols, 1)) / (2 * symbols)
    return noise_gain + link.log_term * log_term
