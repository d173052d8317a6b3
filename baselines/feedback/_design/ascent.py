"""Climb to the nearest best rate and powers within the budget and the cap, for any receiver."""

import math
import warnings
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import NonlinearConstraint, brentq, minimize, nnls

from harq_gym import limits
from harq_gym._types import Bools, Floats
from harq_gym.baselines.feedback._design.axes import Axes, Start
from harq_gym.baselines.feedback._solvers.budget_mix import Totals
from harq_gym.baselines.feedback._solvers.evaluator import Evaluation, Evaluator
from harq_gym.baselines.feedback._solvers.problem import Problem

#: Under a cap, a climb stays this far inside both constraints, which leaves room for rounding.
MARGIN = 1e-5
_LEAST_OUTAGE = 1e-14  # Below this, 1 - delivered is rounding error.
_THROUGHPUT, _POWER, _OUTAGE = range(3)


class Peak(NamedTuple):
    """Where a climb ended, and the optimiser's variables there."""

    start: Start
    totals: Totals
    converged: bool
    x: Floats

    def score(self, problem: Problem) -> float:
        """The throughput, marked down for any constraint that is broken."""
        excess = max(self.totals.power / problem.budget, 1)
        if problem.max_outage is not None:
            excess *= max(self.totals.outage / problem.max_outage, 1)
        return self.totals.throughput(self.start.rate) / excess


def _log_slopes(totals: Totals) -> Floats:
    """(3, 3) the derivatives of log throughput, log power and log outage by the `totals`."""
    delivered, energy, slots = 1 / np.maximum(totals, 1e-100)
    lost = 1 / (totals.outage + _LEAST_OUTAGE)
    return np.array([[delivered, 0, -slots], [0, energy, -slots], [-lost, 0, 0]])


def _multipliers(constraints: Floats, objective: Floats) -> Floats:
    """The non-negative weights of the constraints' gradients that come nearest the objective's."""
    # SciPy 1.12 to 1.14 take tiny gradients for zero. Scaling by a power of two changes no digit.
    scale = math.ldexp(1.0, -math.frexp(max(np.abs(constraints).max(), 1e-100))[1])
    multipliers: Floats = scale * nnls(scale * constraints.T, objective)[0]
    return multipliers


def slowed(problem: Problem, evaluator: Evaluator, ends: Bools, start: Start) -> Start:
    """Lower a free rate until the start meets the cap."""
    cap = problem.max_outage or 1
    powers = np.minimum(start.powers, problem.peak)

    def excess(log_rate: float) -> float:
        totals = evaluator(math.exp(log_rate), np.broadcast_to(powers, ends.shape), ends).totals
        return math.log(max(totals.outage, _LEAST_OUTAGE) / cap)

    low, high = math.log(limits.MIN_RATE), math.log(start.rate)
    if problem.rate or not excess(low) < 0 < excess(high):
        return start
    return Start(math.exp(brentq(excess, low, high, xtol=0.01)), powers)


class Ascent:
    """Sequential quadratic programming on the logarithms of throughput, power and outage."""

    def __init__(self, problem: Problem, evaluator: Evaluator, ends: Bools, axes: Axes) -> None:
        self._axes, cap = axes, problem.max_outage
        budget = problem.budget * (1 - MARGIN * (cap is not None))
        self._units = np.array([1, budget, (cap or 1) * (1 - MARGIN)])
        self._constraints = [_POWER] if cap is None else [_POWER, _OUTAGE]

        # Finite differences come back to their points. A large codebook's evaluation is large.
        @lru_cache(maxsize=16 if ends.size <= 4 else 1)
        def evaluation(key: bytes) -> Evaluation:
            rate, powers = axes.point(np.frombuffer(key))
            return evaluator(rate, np.broadcast_to(powers, ends.shape), ends)

        self._evaluation = evaluation

    def run(
        self, steps: int, tolerance: float, least_outage: bool = False, differences: bool = False
    ) -> Peak:
        """Maximise throughput, or minimise outage. `differences` replace the exact gradients."""
        axes, constraints = self._axes, self._constraints
        # SLSQP starts from unit curvature, and each of many powers has about 1 / size of that.
        size = len(axes.origin) - 1
        scale = size if size > 8 else 1
        objective, sign = (_OUTAGE, scale) if least_outage else (_THROUGHPUT, -scale)
        within = NonlinearConstraint(
            lambda x: -self._logs(x)[constraints],
            0,
            np.inf,
            "2-point" if differences else lambda x: -self._slopes(x)[constraints],
        )
        with warnings.catch_warnings():
            # In older SciPy, SLSQP oversteps a bound by rounding, clips itself, and warns.
            warnings.filterwarnings("ignore", "Values in x were outside bounds", RuntimeWarning)
            result = minimize(  # type: ignore[call-overload]  # The stubs lack SLSQP's options.
                lambda x: sign * self._logs(x)[objective],
                axes.origin,
                jac=None if differences else lambda x: sign * self._slopes(x)[objective],
                method="SLSQP",
                bounds=axes.bounds,
                constraints=within,
                options={"maxiter": steps, "ftol": scale * tolerance},
            )
        totals = self._evaluation(result.x.tobytes()).totals
        return Peak(axes.point(result.x), totals, bool(result.success), result.x)

    def weights(self, x: Floats, least_outage: bool = False) -> Floats:
        """What each of the `Totals` is worth at a peak, by its Lagrange multipliers."""
        low, high = np.transpose(self._axes.bounds)
        slopes = self._slopes(x) * ((low + 1e-6 < x) & (x < high - 1e-6))
        exponents = -np.eye(3)[_OUTAGE] if least_outage else np.eye(3)[_THROUGHPUT]
        multipliers = _multipliers(slopes[self._constraints], exponents @ slopes)
        exponents[self._constraints] -= np.maximum(multipliers, 1e-6)  # Waste is never free.
        weights: Floats = exponents @ _log_slopes(self._evaluation(x.tobytes()).totals)
        return weights

    def _logs(self, x: Floats) -> Floats:
        """The logarithms of throughput, and of power and outage over their limits."""
        totals = self._evaluation(x.tobytes()).totals
        means = totals.throughput(self._axes.rate(x)), totals.power, totals.outage + _LEAST_OUTAGE
        return np.array([math.log(max(ratio, 1e-300)) for ratio in means / self._units])

    def _slopes(self, x: Floats) -> Floats:
        at = self._evaluation(x.tobytes())
        gradient = _log_slopes(at.totals) @ at.jacobian
        gradient[_THROUGHPUT, 0] += 1 / self._axes.rate(x)
        return self._axes.pull_back(x, gradient)
