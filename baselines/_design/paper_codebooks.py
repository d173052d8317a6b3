"""Optimisers for the codebooks of the paper's protocol (Theorem 8) and of its rivals."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.optimize import NonlinearConstraint, brentq, minimize
from threadpoolctl import ThreadpoolController

from harq_gym import limits
from harq_gym._types import Floats
from harq_gym.baselines._solvers.problem import Design, Problem, Totals, warn_if_slow
from harq_gym.baselines._solvers.threshold_rule import RuleEvaluator
from harq_gym.baselines.outage import outage_capacity
from harq_gym.codebook import Codebook

MOST_ENTRIES = 256  # of a codebook that is optimised
# SLSQP's last digits vary with the number of threads, and a learner's run varies with them.
_BLAS = ThreadpoolController().select(user_api="blas")
_SPAN = 25.0  # of each logarithmic variable, either way


@lru_cache(maxsize=512)
def classical_design(problem: Problem) -> Design:
    """ACK/NACK: one power for each attempt, whatever the feedback."""
    if problem.levels == 1 and problem.max_attempts > 1:
        raise ValueError("levels must be at least 2 for classical HARQ, to carry ACK and NACK")
    warn_if_slow(replace(problem, levels=1))
    flat = np.full((problem.max_attempts, 1), problem.budget)
    single = outage_capacity(problem.law, problem.budget, 1).rate
    return _best(problem, [(rate, flat) for rate in _rates(problem, single)], tied=True)


@lru_cache(maxsize=512)
def threshold_design(problem: Problem) -> Design:
    """Theorem 8."""
    if problem.max_attempts * problem.levels > MOST_ENTRIES:
        raise ValueError(
            f"max_attempts × levels must be at most {MOST_ENTRIES} for the codebook to be "
            f"optimised; got {problem.max_attempts * problem.levels}. Larger tasks need powers"
        )
    warn_if_slow(problem)
    return _best(problem, list(_threshold_starts(problem)), tied=False)


def outage_design(problem: Problem) -> Design:
    """Theorem 6, as a codebook in which every level ends the packet at once."""
    outage = outage_capacity(problem.law, problem.budget, problem.levels, problem.rate)
    powers = np.tile(outage.powers, (problem.max_attempts, 1))
    codebook = Codebook.build(powers, np.ones(powers.shape, dtype=bool))
    totals = Totals(outage.throughput / outage.rate, outage.power, 1.0)
    return Design(outage.rate, codebook, totals, outage.converged, "cheapest")


def _rates(problem: Problem, single: float) -> list[float]:
    """Starting rates, given a good one for one slot. INR has optima near several multiples."""
    if problem.rate is not None:
        return [problem.rate]
    spans = problem.max_attempts if problem.combining.accumulates == "information" else 1
    return [float(single * k) for k in np.linspace(1, spans, min(spans, 4))]


def _threshold_starts(problem: Problem) -> Iterator[tuple[float, Floats]]:
    """One start for each kind of optimum: silent or active retries, and so for the last attempt."""
    attempts, levels = problem.max_attempts, problem.levels
    outage = outage_capacity(problem.law, problem.budget, levels, problem.rate)
    yield (
        outage.rate,
        np.tile([0.0, *outage.powers[1:]] if levels > 1 else outage.powers, (attempts, 1)),
    )
    if levels == 1:
        yield from (
            (rate, np.full((attempts, 1), problem.budget)) for rate in _rates(problem, outage.rate)
        )
        return
    classical = classical_design(replace(problem, levels=2))
    spread = np.append(1, np.geomspace(1, 0.3, levels - 1))
    yield classical.rate, np.array(classical.codebook.powers)[:, :1] * spread
    for rate in _rates(problem, outage.rate):
        powers = problem.budget * np.tile(
            np.append(1, np.geomspace(1.5, 0.3, levels - 1)), (attempts, 1)
        )
        yield rate, np.vstack([powers[:-1], np.append(0, 1.5 * powers[-1, 1:])])
        yield rate, np.vstack([powers[:-1], problem.budget * np.geomspace(2.5, 0.4, levels)])


def _best(problem: Problem, starts: list[tuple[float, Floats]], tied: bool) -> Design:
    """Climb from each start. A later optimum must be clearly better, so ties have one outcome."""
    rough = RuleEvaluator(problem.law, problem.combining, 24)
    exact = RuleEvaluator(problem.law, problem.combining, 96)
    best = None
    for rate, powers in starts:
        design = _finish(problem, exact, *_climb(problem, rough, rate, powers, tied))
        if best is None or design.throughput > best.throughput * (1 + 1e-6):
            best = design
    assert best is not None
    return best


def _climb(
    problem: Problem, evaluate: RuleEvaluator, rate: float, start: Floats, tied: bool
) -> tuple[float, Floats, bool]:
    """Maximise throughput within the budget, locally.

    Level 0 is often best silent, so its power is a linear variable and the rest are logarithmic.
    """
    start = np.minimum(start, problem.peak)
    linear = (np.arange(start.shape[1]) == 0) & (not tied)
    unit = np.where(linear, start.max(axis=1, keepdims=True), start).clip(1e-9 * problem.budget)

    def unpack(x: Floats) -> tuple[float, Floats]:
        values = x[1:].reshape(start.shape)
        powers = np.minimum(unit * np.where(linear, values.clip(0), np.exp(values)), problem.peak)
        if tied:
            powers = powers.repeat(problem.levels, axis=1)
        powers[:, 1:] = -np.sort(-powers[:, 1:])
        return rate * math.exp(x[0]), powers

    @lru_cache(maxsize=2 * start.size + 8)
    def scores(key: bytes) -> tuple[float, float]:
        rate, powers = unpack(np.frombuffer(key))
        totals = evaluate(rate, powers)
        loss = -math.log(max(totals.throughput(rate), 1e-300))
        return loss, -math.log(max(totals.power / problem.budget, 1e-300))

    headroom = problem.peak / unit
    lower = np.broadcast_to(np.where(linear, 0, -_SPAN), start.shape).ravel()
    upper = np.where(linear, headroom.clip(max=100), np.log(headroom).clip(max=_SPAN)).ravel()
    rates = (
        (-5.0, min(3.0, math.log(limits.MAX_RATE / rate))) if problem.rate is None else (0.0, 0.0)
    )
    within_budget = NonlinearConstraint(lambda x: [scores(x.tobytes())[1]], 0, np.inf)
    with _BLAS.limit(limits=1), warnings.catch_warnings():
        # In older SciPy, SLSQP oversteps a bound by rounding, clips itself, and warns.
        warnings.filterwarnings("ignore", "Values in x were outside bounds", RuntimeWarning)
        result = minimize(  # type: ignore[call-overload]  # The stubs lack SLSQP's options.
            lambda x: scores(x.tobytes())[0],
            np.append(0, np.where(linear, start / unit, 0)),
            method="SLSQP",
            bounds=[rates, *zip(lower, upper, strict=True)],
            constraints=within_budget,
            options={"maxiter": 200 + 10 * start.size, "ftol": 1e-10},
        )
    return *unpack(result.x), bool(result.success)


def _finish(
    problem: Problem, evaluate: RuleEvaluator, rate: float, powers: Floats, converged: bool
) -> Design:
    """Put an optimum in canonical form, and exactly on the budget unless it is well inside."""
    powers = tidy_powers(powers)
    rate = problem.rate or float(f"{rate:.6g}")

    def scaled(log_scale: float) -> Floats:
        return np.minimum(powers * math.exp(log_scale), problem.peak)

    def excess(log_scale: float) -> float:
        return evaluate(rate, scaled(log_scale)).power / problem.budget - 1

    if excess(0.01) > 0:
        powers = scaled(brentq(excess, -0.01 if excess(-0.01) < 0 else -100, 0.01, xtol=1e-13))
    return Design(rate, Codebook.build(powers), evaluate(rate, powers), converged)


def tidy_powers(powers: Floats) -> Floats:
    """Silence negligible powers and merge nearly equal ones, which differ by optimiser noise."""
    flat = np.where(powers < 1e-6 * np.median(powers.max(axis=1)), 0, powers).ravel()
    order = np.argsort(flat, kind="stable")
    for smaller, larger in pairwise(order):
        if flat[larger] <= flat[smaller] * 1.001:
            flat[larger] = flat[smaller]
    return flat.reshape(powers.shape)
