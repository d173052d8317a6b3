"""The chance that slots sent at fixed powers on Rayleigh fading leave a packet undecoded.

`theta` is θ = 2**rate - 1 and `powers` are positive. The paper's τ_m is θ / powers[m].
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import roots_legendre

from harq_gym._types import Floats, Reals
from harq_gym.baselines.feedback._theory.order_statistics import sum_cdf, weighted_sum_cdf


def alo(theta: float, powers: Floats) -> float:
    """Every slot falls short on its own."""
    return float(np.prod(-np.expm1(-theta / powers)))


def rtd(theta: float, powers: Floats) -> float:
    """The SNRs add up to less than θ."""
    return sum_cdf(theta, powers)


def inr(theta: float, powers: Floats) -> float:
    """The information adds up to less than the rate, by one convolution for each slot."""
    # From the strongest slot down, each integrand is no sharper than the density that weighs it.
    strongest, *others = np.sort(powers)[::-1]
    low, high = math.log(min(theta, powers.min(), 1)) - 20, math.log(theta)
    log_snrs = np.linspace(low, high, math.ceil(20 * (high - low)))
    needed = np.log1p(np.exp(log_snrs))[:, None]
    nodes, weights = roots_legendre(128)

    failure = -np.expm1(-np.exp(log_snrs) / strongest)
    for power in others:
        reach = np.minimum(needed, math.log1p(40 * power))
        nats = reach * (nodes + 1) / 2
        density = np.exp(nats - np.expm1(nats) / power) / power
        failure = (reach / 2 * density * _curve(log_snrs, failure)(needed - nats)) @ weights
    return min(float(failure[-1]), 1.0)


def inr_bounds(theta: float, powers: Floats) -> tuple[float, float]:
    """Proposition 10's lower bound, and its upper bound with the extra weight on the weakest slot.

    The lower bound's planes touch the failure region's boundary on the axes. The upper bound's
    planes join those points to the one where all slots bring the same SNR.
    """
    count = len(powers)
    inner, outer = np.full(count, 1 + theta), np.ones(count)
    inner[0] = 1
    outer[-1] += theta / math.expm1(math.log1p(theta) / count) - count
    return weighted_sum_cdf(theta, inner, powers), weighted_sum_cdf(theta, outer, powers)


def _curve(log_snrs: Floats, failure: Floats) -> Callable[[Reals], Floats]:
    """Interpolate the failure probability, as a function of the nats that are still needed."""
    spline = CubicSpline(log_snrs, np.log(np.maximum(failure, 1e-300)))
    return lambda nats: np.exp(spline(np.maximum(np.log(np.expm1(nats)), log_snrs[0])))
