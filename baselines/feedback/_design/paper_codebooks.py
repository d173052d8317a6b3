"""Optimisers for the codebooks of the paper's protocol (Theorem 8) and of its rivals."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np

from harq_gym.baselines.feedback._design.axes import Start
from harq_gym.baselines.feedback._design.rule_search import best_rule_design, safest_rule_design
from harq_gym.baselines.feedback._solvers.budget_mix import OutageCapError, Totals
from harq_gym.baselines.feedback._solvers.problem import Design, Problem, warn_if_slow
from harq_gym.baselines.feedback.outage import outage_capacity
from harq_gym.envs.feedback.codebook import Codebook

MOST_ENTRIES = 256  # of a codebook that is optimised


@lru_cache(maxsize=512)
def classical_design(problem: Problem) -> Design:
    """ACK/NACK: one power for each attempt, whatever the feedback."""
    if problem.levels == 1 and problem.max_attempts > 1:
        raise ValueError("levels must be at least 2 for classical HARQ, to carry ACK and NACK")
    warn_if_slow(replace(problem, levels=1))
    flat = np.full((problem.max_attempts, 1), problem.budget)
    single = outage_capacity(problem.law, problem.budget, 1).rate
    starts = [Start(rate, flat) for rate in _rates(problem, single)]
    if problem.max_outage is None:
        return best_rule_design(problem, starts, tied=True)
    free = classical_design(replace(problem, max_outage=None))
    if free.totals.outage <= problem.max_outage:
        return free
    return best_rule_design(problem, [_start(free, 1), starts[0]], tied=True)


@lru_cache(maxsize=512)
def threshold_design(problem: Problem) -> Design:
    """Theorem 8."""
    if problem.max_attempts * problem.levels > MOST_ENTRIES:
        raise ValueError(
            f"max_attempts × levels must be at most {MOST_ENTRIES} for the codebook to be "
            f"optimised; got {problem.max_attempts * problem.levels}. Larger tasks need powers"
        )
    warn_if_slow(problem)
    if problem.max_outage is None:
        return best_rule_design(problem, list(_threshold_starts(problem)), tied=False)
    free = threshold_design(replace(problem, max_outage=None))
    if free.totals.outage <= problem.max_outage:
        return free
    return best_rule_design(problem, [_start(free), *_threshold_starts(problem)], tied=False)


def least_outage_design(problem: Problem) -> Design:
    """Theorem 8 with the powers that lose fewest packets, at the problem's rate."""
    return safest_rule_design(problem, list(_threshold_starts(problem)), tied=False)


def outage_design(problem: Problem) -> Design:
    """Theorem 6, as a codebook in which every level ends the packet at once."""
    outage = outage_capacity(problem.law, problem.budget, problem.levels, problem.rate)
    powers = np.tile(outage.powers, (problem.max_attempts, 1))
    codebook = Codebook.build(powers, np.ones(powers.shape, dtype=bool))
    totals = Totals(outage.throughput / outage.rate, outage.power, 1.0)
    return Design(outage.rate, codebook, totals, outage.converged, "cheapest")


def _start(design: Design, levels: int | None = None) -> Start:
    return Start(design.rate, np.array(design.codebook.powers)[:, :levels])


def _rates(problem: Problem, single: float) -> list[float]:
    """Starting rates, given a good one for one slot. INR has optima near several multiples."""
    if problem.rate is not None:
        return [problem.rate]
    spans = problem.max_attempts if problem.combining.accumulates == "information" else 1
    return [float(single * k) for k in np.linspace(1, spans, min(spans, 4))]


def _threshold_starts(problem: Problem) -> Iterator[Start]:
    """One start for each kind of optimum: silent or active retries, and so for the last attempt."""
    attempts, levels = problem.max_attempts, problem.levels
    outage = outage_capacity(problem.law, problem.budget, levels, problem.rate)
    single = [0.0, *outage.powers[1:]] if levels > 1 else outage.powers
    yield Start(outage.rate, np.tile(single, (attempts, 1)))
    if levels == 1:
        flat = np.full((attempts, 1), problem.budget)
        yield from (Start(rate, flat) for rate in _rates(problem, outage.rate))
        return
    with suppress(OutageCapError):  # More levels may meet a cap that classical HARQ cannot.
        rate, powers = _start(classical_design(replace(problem, levels=2)), 1)
        yield Start(rate, powers * np.append(1, np.geomspace(1, 0.3, levels - 1)))
    early = problem.budget * np.tile(
        np.append(1, np.geomspace(1.5, 0.3, levels - 1)), (attempts, 1)
    )
    silent, loud = np.append(0, 1.5 * early[-1, 1:]), np.geomspace(2.5, 0.4, levels)
    for rate in _rates(problem, outage.rate):
        yield Start(rate, np.vstack([early[:-1], silent]))
        yield Start(rate, np.vstack([early[:-1], problem.budget * loud]))
