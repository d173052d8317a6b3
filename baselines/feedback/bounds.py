"""The paper's bounds and closed forms. Rates are in bits and powers are linear."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from harq_gym import _checks, limits
from harq_gym._types import Floats
from harq_gym.baselines.feedback._theory import lloyd, order_statistics, undecoded
from harq_gym.baselines.feedback._theory.inversion import Inversion
from harq_gym.baselines.feedback.outage import OutageCapacity, geometric_policy
from harq_gym.envs.feedback.task import budget_of
from harq_gym.phy.combining import as_combining, required_snr
from harq_gym.phy.fading import Law, as_process

__all__ = [
    "Bounds",
    "ergodic_bounds",
    "geometric_thresholds",
    "inr_failure_bounds",
    "order_statistics_cdf",
    "outage_bounds",
    "rayleigh_failure",
]

_MAX_LEVELS = 64


@dataclass(frozen=True)
class Bounds:
    """A lower and an upper bound, on a throughput in bits per channel use or on a probability.

    `converged` is false if a search behind them stopped early.
    """

    lower: float
    upper: float
    converged: bool = True


def ergodic_bounds(*, snr_db: float = 10, levels: int = 2, fading: object = "rayleigh") -> Bounds:
    """Proposition 5: bounds on the ergodic capacity with `levels` powers (F, at most 64).

    The lower bound replaces each cell of the quantizer by its lowest gain, and the upper bound by
    its centroid. Lloyd iteration optimises the cells of each. The upper bound rises with
    `levels` and is never below log2(1 + SNR), so it is tight at low SNR only.

    Both are in bits per channel use. `snr_db` is the budget on mean power, over unit noise.

    >>> bounds = ergodic_bounds(snr_db=0, levels=4)
    >>> bounds.lower < 1.026 < bounds.upper
    True
    """
    law, budget, levels = _setting(snr_db, levels, fading)
    lower, lower_converged = lloyd.lower_bound(law, budget, levels)
    upper, upper_converged = lloyd.upper_bound(law, budget, levels)
    return Bounds(lower, upper, lower_converged and upper_converged)


def outage_bounds(*, snr_db: float = 10, levels: int = 2, fading: object = "rayleigh") -> Bounds:
    """Proposition 7: bounds on the outage capacity with `levels` powers (F, at most 64).

    The lower bound spends one of the levels on silence. The upper bound gets silence for free, so
    it is also the lower bound for one more level.

    Both are in bits per channel use. `snr_db` is the budget on mean power, over unit noise.

    >>> bounds = outage_bounds(snr_db=25, levels=2)
    >>> round(bounds.lower, 3), round(bounds.upper, 3)
    (5.205, 5.851)
    """
    law, budget, levels = _setting(snr_db, levels, fading)

    def with_silence(steps: int) -> tuple[float, bool]:
        if steps == 0:
            return 0.0, True
        family = Inversion(law, steps, silent=True)
        ladder = family.best(budget)
        return float(family.throughput(ladder.odds, budget)), ladder.converged

    lower, lower_converged = with_silence(levels - 1)
    upper, upper_converged = with_silence(levels)
    return Bounds(lower, upper, lower_converged and upper_converged)


def geometric_thresholds(
    *, snr_db: float = 10, levels: int = 4, fading: object = "rayleigh"
) -> OutageCapacity:
    """Proposition 7: the best one-attempt policy with thresholds s_f = s_1 ξ^(f-1).

    It has `levels` powers (F, at most 64), so its throughput is at most the outage capacity.
    """
    return geometric_policy(*_setting(snr_db, levels, fading))


def rayleigh_failure(combining: str, *, rate: float, powers: ArrayLike) -> float:
    """The chance that a packet is still undecoded after one slot at each of `powers`.

    This is the paper's p̃_{m,0} for classical HARQ on Rayleigh fading, with τ_m = θ / powers[m].
    ALO and RTD are in closed form, and INR is by quadrature to a relative error of about 1e-6.

    Args:
        combining: ``"alo"``, ``"rtd"`` or ``"inr"``.
        rate: The packet's bits per channel use.
        powers: Linear powers, of shape (slots,).

    >>> round(rayleigh_failure("inr", rate=2, powers=[3, 3]), 3)
    0.173
    """
    formulas = {
        "alo": undecoded.alo,
        "rtd": undecoded.rtd,
        "inr": undecoded.inr,
    }
    formula = formulas[as_combining(combining).name]
    theta, sent = _slots(rate, powers, limits.MAX_ATTEMPTS)
    return formula(theta, sent) if len(sent) else 1.0


def inr_failure_bounds(*, rate: float, powers: ArrayLike) -> Bounds:
    """Proposition 10: bounds on ``rayleigh_failure("inr", ...)``, for at most 8 slots.

    The upper bound takes the minimum over the slots where the paper prints the maximum.
    `rate` is in bits per channel use, and `powers` are linear, of shape (slots,).

    >>> bounds = inr_failure_bounds(rate=2, powers=[3, 3])
    >>> round(bounds.lower, 3), round(bounds.upper, 3)
    (0.128, 0.196)
    """
    theta, sent = _slots(rate, powers, order_statistics.MAX_TERMS)
    return Bounds(*undecoded.inr_bounds(theta, sent)) if len(sent) else Bounds(1.0, 1.0)


def order_statistics_cdf(value: float, *, weights: ArrayLike, means: ArrayLike) -> float:
    """Proposition 11: Pr[w_1 X_(1) + … + w_m X_(m) ≤ value], for m of at most 8.

    X_(1) ≥ … ≥ X_(m) are independent exponentials with these `means`, sorted. The `weights` may
    have any sign, and equal or nearly equal coefficients cost no accuracy. The paper's
    X_{a,b} = a max + b sum has the weights (a + b, b, …, b).

    >>> round(order_statistics_cdf(1, weights=[1, 0], means=[1, 1]), 4)  # (1 - 1/e) ** 2
    0.3996
    """
    value = _checks.number("value", value, -1e50, 1e50)
    weights = _row("weights", weights, order_statistics.MAX_TERMS, -1e50, 1e50)
    means = _row("means", means, order_statistics.MAX_TERMS, 1e-50, 1e50)
    if len(weights) != len(means):
        raise ValueError(
            f"weights and means must have one length; got {len(weights)} and {len(means)}"
        )
    return order_statistics.weighted_sum_cdf(value, weights, means)


def _setting(snr_db: object, levels: object, fading: object) -> tuple[Law, float, int]:
    law = as_process(fading)
    if not isinstance(law, Law):
        raise ValueError(f"fading must be independent from slot to slot; got {fading!r}")
    return law, budget_of(snr_db), _checks.integer("levels", levels, 1, _MAX_LEVELS)


def _slots(rate: object, powers: ArrayLike, most: int) -> tuple[float, Floats]:
    """θ, and the powers of the slots that are not silent."""
    theta = required_snr(_checks.number("rate", rate, limits.MIN_RATE, limits.MAX_RATE))
    row = _row("powers", powers, most, 0, limits.MAX_POWER)
    return theta, row[row > 1e-20 * min(theta, 1)]  # Less than this is lost in rounding.


def _row(name: str, values: ArrayLike, most: int, low: float, high: float) -> Floats:
    row = np.asarray(values, dtype=object)
    if row.ndim != 1 or not 1 <= len(row) <= most:
        raise ValueError(f"{name} must be a list of 1 to {most} numbers; got {values!r:.80}")
    return np.array([_checks.number(f"each of {name}", entry, low, high) for entry in row])
