"""Optimise a rate and powers for the paper's receiver rule, within the budget and the cap."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import NonlinearConstraint, brentq, minimize
from threadpoolctl import ThreadpoolController

from harq_gym import limits
from harq_gym._progress import each
from harq_gym._types import Floats
from harq_gym.baselines._design.rule_axes import Axes, Start
from harq_gym.baselines._solvers.problem import Design, OutageCapError, Problem, Totals
from harq_gym.baselines._solvers.threshold_rule import RuleEvaluation, ThresholdRule
from harq_gym.codebook import Codebook, paper_ends

# SLSQP's last digits vary with the number of threads, and a learner's run varies with them.
_BLAS = ThreadpoolController().select(user_api="blas")
_ROUGH, _EXACT = 24, 96  # quadrature nodes
_ROUGH_ERROR = 2e-3  # more than the rough quadrature misjudges a throughput by
#: Under a cap, a climb stays this far inside both constraints, which leaves room for rounding.
_MARGIN = 1e-5
_LEAST_OUTAGE = 1e-14  # Below this, 1 - delivered is rounding error.


class _Peak(NamedTuple):
    """Where a climb ended."""

    start: Start
    totals: Totals
    converged: bool

    def score(self, problem: Problem) -> float:
        """The throughput, marked down for any constraint that is broken."""
        excess = max(self.totals.power / problem.budget, 1)
        if problem.max_outage is not None:
            excess *= max(self.totals.outage / problem.max_outage, 1)
        return self.totals.throughput(self.start.rate) / excess


def best_rule_design(problem: Problem, starts: Sequence[Start], tied: bool) -> Design:
    """Climb from each start. With `tied`, an attempt has one power, whatever the level.

    Raises:
        OutageCapError: If no powers bring the outage down to the problem's cap.
    """
    search = _Search(problem, tied)
    title = f"Optimising powers, M = {problem.max_attempts}, F = {problem.levels}"
    with _BLAS.limit(limits=1):
        best = search.best(each(title, search.climb, starts))
        if best is None:  # Only a cap can leave nothing, and then the safest design decides.
            assert problem.max_outage is not None
            safest = search.safest(starts)
            if safest.totals.outage > problem.max_outage:
                raise OutageCapError(problem.max_outage, safest.totals.outage)
            start = Start(safest.rate, np.array(safest.codebook.powers)[:, : 1 if tied else None])
            best = search.best([search.climb(start)]) or safest
    return best


def tidy_powers(powers: Floats, near: float = 1e-3) -> Floats:
    """Silence negligible powers and merge `near` ones, which differ by optimiser noise."""
    flat = np.where(powers < 1e-3 * near * np.median(powers.max(axis=1)), 0, powers).ravel()
    order = np.argsort(flat, kind="stable")
    for smaller, larger in pairwise(order):
        if flat[larger] <= flat[smaller] * (1 + near):
            flat[larger] = flat[smaller]
    return flat.reshape(powers.shape)


class _Search:
    def __init__(self, problem: Problem, tied: bool) -> None:
        self._problem, self._tied = problem, tied
        self._ends = paper_ends(problem.max_attempts, problem.levels)

    def _evaluate(self, rate: float, powers: Floats, nodes: int) -> RuleEvaluation:
        rule = ThresholdRule(self._problem.law, self._problem.combining, nodes)
        return rule(rate, np.broadcast_to(powers, self._ends.shape), self._ends)

    def climb(self, start: Start) -> _Peak:
        """The nearest optimum, by the rough quadrature."""
        if self._problem.max_outage is None:
            return self._ascend(start, _ROUGH)
        # A cap spreads the powers far from the start, so the second ascent has better units.
        return self._ascend(self._ascend(self._slowed(start), _ROUGH).start, _ROUGH)

    def best(self, peaks: list[_Peak]) -> Design | None:
        """Finish those that could be best. A later one must be clearly better, to settle ties."""
        scores = [peak.score(self._problem) for peak in peaks]
        distinct = [
            index
            for index, score in enumerate(scores)
            if not any(math.isclose(score, earlier, rel_tol=2e-7) for earlier in scores[:index])
        ]
        finished: dict[int, Design] = {}
        for index in sorted(distinct, key=lambda index: -scores[index]):
            if any(scores[index] < d.throughput * (1 - _ROUGH_ERROR) for d in finished.values()):
                break
            if design := self._finish(peaks[index]):
                finished[index] = design
        best = None
        for _, design in sorted(finished.items()):
            if best is None or design.throughput > best.throughput * (1 + 1e-6):
                best = design
        return best

    def safest(self, starts: Sequence[Start]) -> Design:
        """The design with the least outage, at the least rate that the problem allows."""
        rate = self._problem.rate or limits.MIN_RATE
        search = _Search(replace(self._problem, rate=rate, max_outage=None), self._tied)
        designs = []
        for _, powers in starts:
            peak = search._ascend(Start(rate, powers), _ROUGH, least_outage=True)
            peak = search._ascend(peak.start, _ROUGH, least_outage=True)
            designs.append(search._on_budget(peak))
        return min(designs, key=lambda design: design.totals.outage)

    def _slowed(self, start: Start) -> Start:
        """Lower a free rate until the start meets the cap."""
        cap, powers = self._problem.max_outage or 1, np.minimum(start.powers, self._problem.peak)

        def excess(log_rate: float) -> float:
            outage = self._evaluate(math.exp(log_rate), powers, _ROUGH).totals().outage
            return math.log(max(outage, _LEAST_OUTAGE) / cap)

        low, high = math.log(limits.MIN_RATE), math.log(start.rate)
        if self._problem.rate or not excess(low) < 0 < excess(high):
            return start
        return Start(math.exp(brentq(excess, low, high, xtol=0.01)), powers)

    def _ascend(self, start: Start, nodes: int, least_outage: bool = False) -> _Peak:
        """Maximise throughput under the constraints, or minimise outage, locally."""
        problem, cap = self._problem, self._problem.max_outage
        axes = Axes(problem, start, self._tied)
        budget = problem.budget * (1 - _MARGIN * (cap is not None))
        units = np.array([1, budget, (cap or 1) * (1 - _MARGIN)])
        objective, constraints = 2 * least_outage, [1] if cap is None else [1, 2]

        @lru_cache(maxsize=2 * start.powers.size + 8)
        def evaluation(key: bytes) -> RuleEvaluation:
            return self._evaluate(*axes.point(np.frombuffer(key)), nodes)

        def logs(x: Floats) -> Floats:
            """The logarithms of throughput, and of power and outage over their limits."""
            totals = evaluation(x.tobytes()).totals()
            means = totals.throughput(axes.rate(x)), totals.power, totals.outage + _LEAST_OUTAGE
            return np.array([math.log(max(ratio, 1e-300)) for ratio in means / units])

        def slopes(x: Floats) -> Floats:
            at = evaluation(x.tobytes())
            delivered, energy, slots = 1 / np.maximum(at.totals(), 1e-100)
            lost = 1 / (at.totals().outage + _LEAST_OUTAGE)
            weights = np.array([[delivered, 0, -slots], [0, energy, -slots], [-lost, 0, 0]])
            gradient = at.gradient(weights)
            gradient[0, 0] += 1 / axes.rate(x)
            return axes.pull_back(x, gradient)

        # With four entries, finite differences cost no more. They also keep every digit of the
        # default tasks, on which a seeded learner's run depends.
        exact = self._ends.size > 4 or cap is not None or least_outage
        # SLSQP starts from unit curvature, and each of many powers has about 1 / size of that.
        scale = start.powers.size if start.powers.size > 32 else 1
        sign, tolerance = scale * (1 if least_outage else -1), scale * (1e-8 if cap else 1e-10)
        within = NonlinearConstraint(
            lambda x: -logs(x)[constraints],
            0,
            np.inf,
            (lambda x: -slopes(x)[constraints]) if exact else "2-point",
        )
        with warnings.catch_warnings():
            # In older SciPy, SLSQP oversteps a bound by rounding, clips itself, and warns.
            warnings.filterwarnings("ignore", "Values in x were outside bounds", RuntimeWarning)
            result = minimize(  # type: ignore[call-overload]  # The stubs lack SLSQP's options.
                lambda x: sign * logs(x)[objective],
                axes.origin,
                jac=(lambda x: sign * slopes(x)[objective]) if exact else None,
                method="SLSQP",
                bounds=axes.bounds,
                constraints=within,
                options={"maxiter": 200 + 10 * start.powers.size, "ftol": tolerance},
            )
        totals = evaluation(result.x.tobytes()).totals()
        return _Peak(axes.point(result.x), totals, bool(result.success))

    def _finish(self, peak: _Peak) -> Design | None:
        """Settle a peak with the exact quadrature. None if it cannot keep to the cap."""
        problem, cap = self._problem, self._problem.max_outage
        if cap is None:
            return self._on_budget(peak)
        if peak.totals.outage > 1.5 * cap:
            return None
        peak = self._ascend(peak.start, _EXACT)
        powers = tidy_powers(peak.start.powers, near=_MARGIN / 100)
        design = self._design(peak.start.rate, powers, peak.converged)
        within = design.totals.power <= problem.budget and design.totals.outage <= cap
        return design if within else None

    def _on_budget(self, peak: _Peak) -> Design:
        """Put a peak in canonical form, and exactly on the budget unless it is well inside."""
        problem, powers = self._problem, tidy_powers(peak.start.powers)
        rate = problem.rate or float(f"{peak.start.rate:.6g}")

        @lru_cache
        def scaled(log_scale: float) -> Design:
            table = np.minimum(powers * math.exp(log_scale), problem.peak)
            return self._design(rate, table, peak.converged)

        def excess(log_scale: float) -> float:
            return scaled(log_scale).totals.power / problem.budget - 1

        if excess(0.01) <= 0:
            return scaled(0)
        return scaled(brentq(excess, -0.01 if excess(-0.01) < 0 else -100, 0.01, xtol=1e-13))

    def _design(self, rate: float, powers: Floats, converged: bool) -> Design:
        codebook = Codebook.build(np.broadcast_to(powers, self._ends.shape))
        return Design(rate, codebook, self._evaluate(rate, powers, _EXACT).totals(), converged)
