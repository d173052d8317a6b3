"""Outage capacity with no, quantized (Theorem 6) and full channel knowledge at the transmitter."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import expit

from harq_gym import _checks
from harq_gym._types import Floats, Reals
from harq_gym.baselines.feedback._theory import quantizer_cells
from harq_gym.baselines.feedback._theory.inversion import Inversion, Ladder
from harq_gym.phy.combining import required_snr
from harq_gym.phy.fading import Law


@dataclass(frozen=True)
class OutageCapacity:
    """The best throughput with one attempt per packet, and the policy that reaches it.

    With F levels, level f sends `powers[f]` and decodes the gains from `thresholds[f]` (s_f) up.
    Level 0 is the cheapest. It serves both the gains from s_0 up and the hopeless ones below s_1,
    and where silence is best its power is 0 and its threshold infinite. The other powers fall
    with f. For truncated inversion, `thresholds` holds the cutoff and `powers` is empty.

    `power` is the mean power. It equals the budget, unless a fixed rate is so low that less
    already brings the outage probability under 1e-10.
    """

    throughput: float
    rate: float
    powers: tuple[float, ...]
    thresholds: tuple[float, ...]
    outage: float
    power: float
    converged: bool


def outage_capacity(
    law: Law, budget: float, levels: float, rate: float | None = None
) -> OutageCapacity:
    """The largest R (1 - P_out) over policies with `levels` powers and mean power `budget`.

    `levels` is the paper's F: 1 for constant power, ``math.inf`` for truncated channel inversion.
    `rate` fixes R, in bits, which is otherwise optimised too.

    >>> from harq_gym.phy.fading import Rayleigh
    >>> round(outage_capacity(Rayleigh(), 10.0, 2).throughput, 4)
    2.0022
    """
    budget = _checks.number("budget", budget, 0, above=True)
    if rate is not None:
        rate = _checks.number("rate", rate, 0, 128, above=True)
    if levels == math.inf:
        return _truncated_inversion(law, budget, rate)
    levels = _checks.integer("levels", levels, 1)
    if levels == 1 and rate is not None:
        return _constant_power(law, budget, rate)

    found = []
    for family in _families(law, levels):
        if rate is None:
            found.append(_from_ladder(family, family.best(budget), budget, None))
        elif ladder := family.most_reliable(budget / required_snr(rate)):
            found.append(_from_ladder(family, ladder, budget, rate))
    if not found:
        raise ValueError(f"rate {rate!r} is out of reach with a budget of {budget!r}")
    return max(found, key=lambda capacity: (capacity.throughput, -capacity.outage))


def geometric_policy(law: Law, budget: float, levels: int) -> OutageCapacity:
    """The best policy of Theorem 6 whose finite thresholds are s_1 ξ^(f-1) (Proposition 7)."""
    found = [
        _from_ladder(family, family.best_geometric(budget), budget, None)
        for family in _families(law, levels)
    ]
    return max(found, key=lambda capacity: capacity.throughput)


def _families(law: Law, levels: int) -> list[Inversion]:
    """A silent level 0 is always a local optimum, so it is searched apart from a sending one."""
    silent = [Inversion(law, levels - 1, silent=True)] if levels > 1 else []
    return [*silent, Inversion(law, levels, silent=False)]


def _rate_at(theta: Reals) -> Floats:
    return np.log1p(theta) / math.log(2)


def _constant_power(law: Law, budget: float, rate: float) -> OutageCapacity:
    threshold = required_snr(rate) / budget
    success, outage = float(law.sf(threshold)), float(law.cdf(threshold))
    return OutageCapacity(rate * success, rate, (budget,), (threshold,), outage, budget, True)


def _from_ladder(
    family: Inversion, ladder: Ladder, budget: float, rate: float | None
) -> OutageCapacity:
    cost = float(family.cost(ladder.odds))
    if rate is None:
        rate = float(_rate_at(budget / cost))
    theta = required_snr(rate)
    gains: Floats = quantizer_cells.gain_at(family.law, ladder.odds)
    thresholds = np.append(np.inf, gains) if family.silent else np.roll(gains, 1)
    return OutageCapacity(
        throughput=rate * float(expit(-ladder.odds[0])),
        rate=rate,
        powers=tuple((theta / thresholds).tolist()),
        thresholds=tuple(thresholds.tolist()),
        outage=float(expit(ladder.odds[0])),
        power=theta * cost,
        converged=ladder.converged,
    )


def _truncated_inversion(law: Law, budget: float, rate: float | None) -> OutageCapacity:
    def cost(odds: Reals) -> Floats:
        """E[1/γ] above the cutoff, by quadrature on the log-odds axis for its steep lower end."""
        edges = np.maximum(np.asarray(odds)[..., None], [-np.inf, -30, -20, -10, 0, np.inf])
        low, high = edges[..., :-1], edges[..., 1:]
        means = quantizer_cells.cell_mean(1 / quantizer_cells.nodes_between(law, low, high))
        total: Floats = np.sum(quantizer_cells.mass_between(low, high) * means, axis=-1)
        return total

    def loss(odds: Reals) -> Floats:
        return -expit(-odds) * _rate_at(budget / cost(odds))

    lowest, highest = quantizer_cells.packed_limits(1)[0]
    converged = True
    if rate is None:
        grid = np.arange(lowest, 30, 0.5)
        near = grid[np.argmin(loss(grid))]
        result = minimize_scalar(
            lambda odds: float(loss(odds)),
            bounds=(near - 0.5, near + 0.5),
            method="bounded",
            options={"xatol": 1e-8},
        )
        odds, converged = float(result.x), bool(result.success)
        rate = float(_rate_at(budget / cost(odds)))
    else:
        allowance = budget / required_snr(rate)
        if cost(highest) > allowance:
            raise ValueError(f"rate {rate!r} is out of reach with a budget of {budget!r}")
        odds = lowest
        if cost(lowest) > allowance:
            odds = brentq(lambda odds: math.log(cost(odds) / allowance), lowest, highest)
    return OutageCapacity(
        throughput=rate * float(expit(-odds)),
        rate=rate,
        powers=(),
        thresholds=(float(quantizer_cells.gain_at(law, odds)),),
        outage=float(expit(odds)),
        power=required_snr(rate) * float(cost(odds)),
        converged=converged,
    )
