"""Local improvement of a rate and powers, for a receiver that knows the true state."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from harq_gym._types import Bools, Floats
from harq_gym.baselines.feedback._design.ascent import Ascent, Peak
from harq_gym.baselines.feedback._design.axes import AmplitudeAxes, Start
from harq_gym.baselines.feedback._solvers.best_response import BestResponse, PlanEvaluation
from harq_gym.baselines.feedback._solvers.budget_mix import (
    Optimum,
    OutageCapError,
    Prices,
    best_mix_at_rate,
)
from harq_gym.baselines.feedback._solvers.packet_program import Lattice, PacketGrid, Plan
from harq_gym.baselines.feedback._solvers.problem import Problem

_SETTLED = 5e-5  # the relative gain below which another round is not worth it


class Candidate(NamedTuple):
    """A codebook under search.

    Attributes:
        weights: What its receiver takes a delivery, a unit of energy and a slot to be worth.
        score: Its throughput within the constraints.
    """

    rate: float
    powers: Floats
    ends: Bools
    weights: Floats
    score: float = 0.0
    converged: bool = False


class Climber:
    """Improves candidates for one problem, on a rough grid or a `fine` one.

    It works in rounds. Each ascends with the receiver's prices fixed, and takes the next prices
    from the Lagrange multipliers of the peak. With `least_outage`, the score is 1 / outage.
    """

    def __init__(self, problem: Problem, fine: bool = False, least_outage: bool = False) -> None:
        self._problem, self._least_outage = problem, least_outage
        self._tolerance = 1e-6 if fine else 1e-5
        self._grid = PacketGrid(
            problem.law, problem.combining, False, *((240, 49) if fine else (40, 17))
        )

    def climb(self, start: Candidate, rounds: int, steps: int) -> Candidate:
        """The best candidate of up to `rounds` rounds, each of up to `steps` steps."""
        best, latest = start._replace(score=0.0, converged=False), start
        for _ in range(rounds):
            last, latest = latest, self._round(latest, steps)
            best = max(latest, best, key=lambda candidate: candidate.score)
            if abs(latest.score - last.score) <= _SETTLED * best.score:
                return best._replace(converged=True)
        return best

    def settle(self, start: Candidate) -> Candidate:
        """Finish a climb, with the receiver's prices free.

        At fixed prices a receiver's power jumps a little whenever it changes its mind, which stops
        a round short on a flat peak. The best mix of receivers has no jumps. By the envelope
        theorem, its gradient is that of the Lagrangian.
        """
        axes = AmplitudeAxes(self._problem, Start(start.rate, start.powers))
        best, prices, scale = start, None, start.powers.size

        def loss(x: Floats) -> tuple[float, Floats]:
            nonlocal best, prices
            rate, powers = axes.point(x)
            lattice = Lattice(self._grid, rate, powers, start.ends)
            mixed = self._best_mix(lattice, prices)
            if mixed is None or mixed.reward <= 0:
                return scale, np.zeros_like(x)
            if mixed.reward > best.score:
                best = best._replace(rate=rate, powers=powers, score=mixed.reward)
            prices, gradient = mixed.prices, np.zeros_like(x)
            for share, point in mixed.mix:
                if point.policy is not None:
                    jacobian = PlanEvaluation(lattice, point.policy).jacobian
                    gradient += share / point.totals.slots * prices.weights(rate) @ jacobian
                    gradient[0] += share * point.reward / rate
            slopes = axes.pull_back(x, gradient[None])[0] / mixed.reward
            return -scale * math.log(mixed.reward / start.score), -scale * slopes

        if start.score <= 0:
            return start
        result = minimize(
            loss,
            axes.origin,
            jac=True,
            method="L-BFGS-B",
            bounds=axes.bounds,
            options={"maxfun": 60, "maxls": 6, "ftol": 1e-6},
        )
        unmoved = best.score <= start.score * (1 + _SETTLED)
        return best._replace(converged=bool(result.success) or unmoved)

    def _round(self, start: Candidate, steps: int) -> Candidate:
        axes = AmplitudeAxes(self._problem, Start(start.rate, start.powers))
        ascent = Ascent(self._problem, BestResponse(self._grid, start.weights), start.ends, axes)
        peak = ascent.run(steps, self._tolerance, self._least_outage)
        weights = ascent.weights(peak.x, self._least_outage)
        return Candidate(*peak.start, start.ends, weights, self._score(peak, start.ends))

    def _score(self, peak: Peak, ends: Bools) -> float:
        """A peak misses the constraints by a little, which the best mix of receivers makes up."""
        problem = self._problem
        if self._least_outage:
            # Scaling the powers down to the budget raises the outage by at most about this.
            excess = max(peak.totals.power / problem.budget, 1) ** len(ends)
            return 1 / max(peak.totals.outage * excess, 1e-300)
        mixed = self._best_mix(Lattice(self._grid, *peak.start, ends))
        return mixed.reward if mixed else peak.score(problem)

    def _best_mix(self, lattice: Lattice, guess: Prices | None = None) -> Optimum[Plan] | None:
        """None if no receiver meets the cap."""
        budget, cap = self._problem.budget, self._problem.max_outage
        try:
            return best_mix_at_rate(
                lattice.respond, lattice.rate, budget, max_outage=cap, tolerance=1e-7, start=guess
            )
        except OutageCapError:
            return None
