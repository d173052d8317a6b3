"""Optimise a rate and powers for the paper's receiver rule, within the budget and the cap."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq
from threadpoolctl import ThreadpoolController

from harq_gym import limits
from harq_gym._progress import each
from harq_gym._types import Floats
from harq_gym.baselines.feedback._design.ascent import MARGIN, Ascent, Peak, slowed
from harq_gym.baselines.feedback._design.axes import AmplitudeAxes, RuleAxes, Start
from harq_gym.baselines.feedback._solvers.budget_mix import OutageCapError
from harq_gym.baselines.feedback._solvers.problem import Design, Problem
from harq_gym.baselines.feedback._solvers.threshold_rule import ThresholdRule
from harq_gym.envs.feedback.codebook import Codebook, paper_ends

# SLSQP's last digits vary with the number of threads, and a learner's run varies with them.
_BLAS = ThreadpoolController().select(user_api="blas")
_SCOUT, _ROUGH, _EXACT = 12, 24, 96  # quadrature nodes
_ROUGH_ERROR = 2e-3  # more than the rough quadrature misjudges a throughput by
#: Beyond this many entries, every start is climbed loosely, and only the best to the top.
_MANY_ENTRIES = 12
_SCOUT_ERROR = 4e-3  # more than a loose climb falls short by


def best_rule_design(problem: Problem, starts: Sequence[Start], tied: bool) -> Design:
    """Climb from each start. With `tied`, an attempt has one power, whatever the level.

    Raises:
        OutageCapError: If no powers bring the outage down to the problem's cap.
    """
    search = _Search(problem, tied)
    title = f"Optimising powers, M = {problem.max_attempts}, F = {problem.levels}"
    with _BLAS.limit(limits=1):
        promising = starts
        if problem.max_outage is None and problem.max_attempts * problem.levels > _MANY_ENTRIES:
            promising = search.promising(each(title, search.scout, starts))
        best = search.best(each(title, search.climb, promising))
        if best is None:  # Only a cap can leave nothing, and then the safest design decides.
            assert problem.max_outage is not None
            safest = safest_rule_design(problem, starts, tied)
            if safest.totals.outage > problem.max_outage:
                raise OutageCapError(problem.max_outage, safest.totals.outage)
            start = Start(safest.rate, np.array(safest.codebook.powers)[:, : 1 if tied else None])
            best = search.best([search.climb(start)]) or safest
    return best


def safest_rule_design(problem: Problem, starts: Sequence[Start], tied: bool) -> Design:
    """The design with the least outage, at the least rate that the problem allows."""
    rate = problem.rate or limits.MIN_RATE
    search = _Search(replace(problem, rate=rate, max_outage=None), tied)
    designs = [search.safest(Start(rate, powers)) for _, powers in starts]
    return min(designs, key=lambda design: design.totals.outage)


def rule_weights(problem: Problem, design: Design, least_outage: bool = False) -> Floats:
    """What a delivery, a unit of energy and a slot are worth at an optimum of the paper's rule."""
    axes = AmplitudeAxes(problem, Start(design.rate, np.array(design.codebook.powers)))
    rule = ThresholdRule(problem.law, problem.combining, _ROUGH)
    ascent = Ascent(problem, rule, np.array(design.codebook.ends), axes)
    return ascent.weights(axes.origin, least_outage)


def tidy_powers(powers: Floats, near: float = 1e-3) -> Floats:
    """Silence negligible powers and merge `near` ones, which differ by optimiser noise."""
    flat = np.where(powers < 1e-3 * near * np.median(powers.max(axis=1)), 0, powers).ravel()
    order = np.argsort(flat, kind="stable")
    for smaller, larger in pairwise(order):
        if flat[larger] <= flat[smaller] * (1 + near):
            flat[larger] = flat[smaller]
    return flat.reshape(powers.shape)


def _distinct(scores: list[float], tolerance: float) -> list[int]:
    """The indices of the scores that repeat no earlier one."""
    return [
        index
        for index, score in enumerate(scores)
        if not any(math.isclose(score, earlier, rel_tol=tolerance) for earlier in scores[:index])
    ]


class _Search:
    def __init__(self, problem: Problem, tied: bool) -> None:
        self._problem, self._tied = problem, tied
        self._ends = paper_ends(problem.max_attempts, problem.levels)

    def _rule(self, nodes: int) -> ThresholdRule:
        return ThresholdRule(self._problem.law, self._problem.combining, nodes)

    def scout(self, start: Start) -> Peak:
        """Most of the way to the nearest optimum, by the quickest quadrature."""
        return self._ascend(start, _SCOUT)

    def promising(self, peaks: list[Peak]) -> list[Start]:
        """Those that could be best, without repeats."""
        scores = [peak.score(self._problem) for peak in peaks]
        least = max(scores) * (1 - _SCOUT_ERROR)
        return [peaks[index].start for index in _distinct(scores, 2e-5) if scores[index] >= least]

    def climb(self, start: Start) -> Peak:
        """The nearest optimum, by the rough quadrature."""
        if self._problem.max_outage is None:
            return self._ascend(start, _ROUGH)
        start = slowed(self._problem, self._rule(_ROUGH), self._ends, start)
        # A cap spreads the powers far from the start, so the second ascent has better units.
        return self._ascend(self._ascend(start, _ROUGH).start, _ROUGH)

    def best(self, peaks: list[Peak]) -> Design | None:
        """Finish those that could be best. A later one must be clearly better, to settle ties."""
        scores = [peak.score(self._problem) for peak in peaks]
        finished: dict[int, Design] = {}
        for index in sorted(_distinct(scores, 2e-7), key=lambda index: -scores[index]):
            if any(scores[index] < d.throughput * (1 - _ROUGH_ERROR) for d in finished.values()):
                break
            if design := self._finish(peaks[index]):
                finished[index] = design
        best = None
        for _, design in sorted(finished.items()):
            if best is None or design.throughput > best.throughput * (1 + 1e-6):
                best = design
        return best

    def safest(self, start: Start) -> Design:
        """The nearest design with the least outage."""
        peak = self._ascend(start, _ROUGH, least_outage=True)
        return self._on_budget(self._ascend(peak.start, _ROUGH, least_outage=True))

    def _ascend(self, start: Start, nodes: int, least_outage: bool = False) -> Peak:
        problem, size = self._problem, start.powers.size
        ascent = Ascent(
            problem, self._rule(nodes), self._ends, RuleAxes(problem, start, self._tied)
        )
        capped = problem.max_outage is not None
        return ascent.run(
            steps=200 + 10 * size,
            tolerance=1e-6 if nodes == _SCOUT else 1e-8 if capped else 1e-10,
            least_outage=least_outage,
            # With four entries, finite differences cost no more. They also keep every digit of
            # the default tasks, on which a seeded learner's run depends.
            differences=self._ends.size <= 4 and not capped and not least_outage,
        )

    def _finish(self, peak: Peak) -> Design | None:
        """Settle a peak with the exact quadrature. None if it cannot keep to the cap."""
        problem, cap = self._problem, self._problem.max_outage
        if cap is None:
            return self._on_budget(peak)
        if peak.totals.outage > 1.5 * cap:
            return None
        peak = self._ascend(peak.start, _EXACT)
        powers = tidy_powers(peak.start.powers, near=MARGIN / 100)
        design = self._design(peak.start.rate, powers, peak.converged)
        within = design.totals.power <= problem.budget and design.totals.outage <= cap
        return design if within else None

    def _on_budget(self, peak: Peak) -> Design:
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
        table = np.broadcast_to(powers, self._ends.shape)
        totals = self._rule(_EXACT)(rate, table, self._ends).totals
        return Design(rate, Codebook.build(table), totals, converged)
