"""Local improvement of a rate and powers, for a receiver that knows the true state."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from harq_gym import limits
from harq_gym._types import Bools, Floats
from harq_gym.baselines._solvers import budget_mix
from harq_gym.baselines._solvers.packet_program import Grid, Lattice, Plan
from harq_gym.baselines._solvers.problem import Problem

_NUDGE = 1e-6


class Candidate(NamedTuple):
    """A codebook under search."""

    rate: float
    powers: Floats
    ends: Bools
    throughput: float = 0.0
    converged: bool = False


class Climber:
    """Works on the log of the rate and on amplitudes, which can reach silence."""

    def __init__(self, problem: Problem, start: Candidate, fine: bool = False) -> None:
        self._problem, self._start = problem, start
        self._grid = Grid(problem.law, problem.combining, False, *((240, 49) if fine else (40, 17)))
        powers = np.minimum(start.powers, problem.peak)
        self._unit = float(powers.mean()) or problem.budget
        self._origin = np.append(0, np.sqrt(powers / self._unit))
        rates = (
            (0.0, 0.0)
            if problem.rate
            else (-3.0, min(3.0, 3 * math.log(limits.MAX_RATE / start.rate)))
        )
        self._bounds = [
            rates,
            *[(0.0, min(math.sqrt(problem.peak / self._unit), 30.0))] * powers.size,
        ]

    def climb(self, steps: int) -> Candidate:
        """Ascend the throughput within the budget.

        By the envelope theorem, its gradient is that of a packet's worth at the optimal prices.
        """

        def loss(x: Floats) -> tuple[float, Floats]:
            lattice = self._lattice(x)
            best = self._within_budget(lattice)
            if best.reward < 1e-100:
                return 300.0, np.zeros_like(x)
            _, gradient = self._worth(x, lattice, best.price, best.rent)
            return -math.log(best.reward), -gradient / (
                (best.high or best.low).totals.slots * best.reward
            )

        result = self._minimize(loss, self._origin, steps)
        return self._candidate(result.x, math.exp(-result.fun), result.status == 0)

    def polish(self, elasticity: float) -> Candidate:
        """Finish a climb. `elasticity` is a guess at d log throughput / d log budget.

        The budget often puts the optimum on a ridge, where `climb` stalls. At a fixed price there
        is no ridge, so maximise there, and move the price until the power meets the budget.
        """
        budget, x = self._problem.budget, self._origin
        scale = self._within_budget(self._lattice(x)).reward
        best = self._candidate(x, scale, self._start.converged)
        if scale < 1e-100:
            return best
        price, slope, last = elasticity * scale / budget, -max(1 - elasticity, 0.1), None
        rent = scale - price * budget

        def loss(x: Floats) -> tuple[float, Floats]:
            worth, gradient = self._worth(x, self._lattice(x), price, rent)
            return -worth / scale, -gradient / scale

        for _ in range(12):
            for _ in range(2):  # Each pass brings the rent nearer to what this price earns.
                totals, _ = (lattice := self._lattice(x)).respond(price, rent)
                rent = totals.throughput(lattice.rate) - price * totals.power
            x = self._minimize(loss, x, 60).x
            totals, _ = (lattice := self._lattice(x)).respond(price, rent)
            if totals.throughput(lattice.rate) < 0.01 * scale:
                break
            excess = math.log(totals.power / budget)
            landed = np.append(x[0], np.minimum(x[1:] * math.exp(-excess / 2), self._bounds[1][1]))
            for point in (x, landed):
                throughput = self._within_budget(self._lattice(point)).reward
                if throughput > best.throughput:
                    best = self._candidate(point, throughput, best.converged)
            # The fixed-price maximum bounds this peak from above, so meeting it is convergence.
            bound = totals.throughput(lattice.rate) - price * (totals.power - budget)
            if bound <= best.throughput * (1 + 5e-5):
                return best._replace(converged=True)
            if last and (math.log(price) - last[0]) * (excess - last[1]) < 0:
                slope = max((math.log(price) - last[0]) / (excess - last[1]), -2)
            last = math.log(price), excess
            price *= math.exp(min(max(-slope * excess, -0.3), 0.3))
        return best

    def _unpack(self, x: Floats) -> tuple[float, Floats]:
        powers = self._unit * x[1:].reshape(self._start.powers.shape) ** 2
        return self._start.rate * math.exp(x[0] / 3), np.minimum(powers, self._problem.peak)

    def _candidate(self, x: Floats, throughput: float, converged: bool) -> Candidate:
        return Candidate(*self._unpack(x), self._start.ends, throughput, converged)

    def _lattice(self, x: Floats, reuse: Lattice | None = None) -> Lattice:
        return Lattice(self._grid, *self._unpack(x), self._start.ends, reuse=reuse)

    def _within_budget(self, lattice: Lattice) -> budget_mix.Optimum[Plan]:
        return budget_mix.maximise(
            lattice.respond, lattice.rate, self._problem.budget, tolerance=1e-7
        )

    def _worth(
        self, x: Floats, lattice: Lattice, price: float, rent: float
    ) -> tuple[float, Floats]:
        """A packet's worth at these prices, and its gradient."""
        nudged = [self._lattice(x + nudge, lattice) for nudge in np.eye(len(x)) * _NUDGE]
        *worths, worth = (
            each.best_value(np.array([each.rate, -price, -rent])) for each in [*nudged, lattice]
        )
        return worth, (np.array(worths) - worth) / _NUDGE

    def _minimize(
        self, loss: Callable[[Floats], tuple[float, Floats]], x: Floats, steps: int
    ) -> Any:
        return minimize(
            loss,
            x,
            jac=True,
            method="L-BFGS-B",
            bounds=self._bounds,
            options={"maxiter": steps, "maxfun": 2 * steps, "maxls": 8, "ftol": 1e-8, "gtol": 1e-5},
        )
