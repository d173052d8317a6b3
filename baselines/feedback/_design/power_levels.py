"""The default powers of ``Power-v0``."""

from functools import lru_cache

import numpy as np

from harq_gym.baselines.feedback._solvers.perfect_csi import perfect_csi
from harq_gym.baselines.feedback._solvers.problem import Problem


@lru_cache(maxsize=256)
def fitted_ladder(problem: Problem) -> tuple[float, ...]:
    """Zero and `levels` - 1 rising powers, placed where the perfect-CSI policy sends.

    A power is rounded up to the next level, and the mean waste is least when the density of
    levels is proportional to the square root of the density of powers.
    """
    if problem.levels == 1:
        return (min(problem.budget, problem.peak),)
    powers, weights = perfect_csi(problem).power_distribution()
    order = np.argsort(powers)
    energy = np.cumsum((powers * weights)[order])
    top = min(powers[order][energy.searchsorted(0.999 * energy[-1])], problem.peak)
    amplitudes, floor = np.linspace(0, 1, 201), 1e-9
    if problem.max_outage is not None:  # The deepest fades count, so the powers span decades.
        top, floor = min(perfect_csi(problem).peak_power, problem.peak), 1e-5 * problem.max_outage
        least = 0.01 * min(problem.budget / top, 1) ** 0.5
        amplitudes = np.append(0, np.geomspace(least, 1, 200))
    mass, _ = np.histogram(np.sqrt(powers / top), amplitudes, weights=weights / weights.sum())
    density = np.sqrt((mass + floor) * np.diff(amplitudes**2))
    cumulative = np.append(0, density.cumsum()) / density.sum()
    ladder = top * np.interp(np.linspace(0, 1, problem.levels), cumulative, amplitudes) ** 2
    return tuple(min(float(f"{power:.6g}"), problem.peak) for power in ladder)
