"""Search for the best rate, powers and ending pattern, with a best-response receiver."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from harq_gym import limits
from harq_gym.baselines._design.local_search import Candidate, Climber
from harq_gym.baselines._design.paper_codebooks import (
    classical_design,
    outage_design,
    threshold_design,
)
from harq_gym.baselines._design.rule_search import tidy_powers
from harq_gym.baselines._solvers import budget_mix
from harq_gym.baselines._solvers.best_receiver import TableSolver
from harq_gym.baselines._solvers.packet_program import Grid, Lattice
from harq_gym.baselines._solvers.perfect_csi import best_rate, perfect_csi
from harq_gym.baselines._solvers.problem import Design, Problem
from harq_gym.codebook import Codebook
from harq_gym.task import DEFAULT_INFO_BINS, FEEDBACK, Task, default_fading_bins

MOST_SEARCHED = 32  # entries of a codebook
_RANDOM_STARTS = 24


def _candidate(design: Design) -> Candidate:
    return Candidate(design.rate, np.array(design.codebook.powers), np.array(design.codebook.ends))


def rate_for(problem: Problem, codebook: Codebook, free_ack: bool) -> float:
    """The rate at which a given codebook delivers most."""
    powers, ends = np.array(codebook.powers), np.array(codebook.ends)
    if not powers.any():
        raise ValueError("powers must have an entry above 0 for the rate to be derived")
    grid = Grid(problem.law, problem.combining, free_ack, cells=80, nodes=25)

    def throughput(rate: float) -> float:
        lattice = Lattice(grid, rate, powers, ends)
        return budget_mix.maximise(lattice.respond, rate, problem.budget, tolerance=1e-6).reward

    low = math.log2(1 + min(problem.budget, powers.max()) * problem.law.ppf(0.02))
    high = math.log2(1 + powers.max() * problem.law.isf(1e-5)) * problem.max_attempts
    return best_rate(throughput, low, max(high, 2 * limits.MIN_RATE), 24)


@lru_cache(maxsize=256)
def best_design(problem: Problem, ends: tuple[tuple[bool, ...], ...] | None = None) -> Design:
    """The best codebook found, optionally with a given ending pattern.

    The landscape has many local optima. The search climbs a little from the known schemes, from
    the best designs of smaller problems and from seeded random starts, and then follows the most
    promising ones to the top.
    """
    if problem.max_attempts * problem.levels > MOST_SEARCHED:
        raise ValueError(
            f"max_attempts × levels must be at most {MOST_SEARCHED} for the codebook to be "
            f"searched; got {problem.max_attempts * problem.levels}"
        )
    known = [threshold_design(problem)]
    if problem.levels > 1:
        known.append(classical_design(problem))
    if np.max((outage := outage_design(problem)).codebook.powers) <= problem.peak:
        known.append(outage)
    starts = [*map(_candidate, known), *_random_starts(problem, outage)]
    if ends is None:
        smaller = list(_smaller_designs(problem))
        known += smaller
        starts += map(_candidate, smaller)
    else:
        known = [design for design in known if design.codebook.ends == ends]
        starts = [start._replace(ends=np.array(ends)) for start in starts]

    for steps, kept in ((8, 8), (25, 3)):
        starts = _ranked([Climber(problem, start).climb(steps) for start in starts])[:kept]
    if ends is None:
        starts += [Climber(problem, start).climb(25) for start in _flips(starts[0])]
    unlimited = perfect_csi(problem)
    elasticity = unlimited.price * problem.budget / max(unlimited.throughput, 1e-100)
    for fine, kept in ((False, 4), (True, 1)):
        starts = [
            Climber(problem, start, fine).polish(max(elasticity, 0.01))
            for start in _ranked(starts)[:kept]
        ]
    best = starts[0]
    return _best_played(problem, best, known)


def _ranked(candidates: list[Candidate]) -> list[Candidate]:
    return sorted(candidates, key=lambda candidate: -candidate.throughput)


def _smaller_designs(problem: Problem) -> Iterator[Design]:
    """The best designs with less to work with, so that the search keeps Theorem 2's order."""
    attempts, levels = problem.max_attempts, problem.levels
    smaller = []
    if attempts > 2:
        smaller.append(replace(problem, max_attempts=attempts - 1))
    if levels > 2:
        smaller.append(replace(problem, levels=(levels + 1) // 2))
    for design in map(best_design, smaller):
        rows = np.minimum(np.arange(attempts), design.codebook.max_attempts - 1)
        columns = np.minimum(np.arange(levels), design.codebook.levels - 1)
        powers, ends = (
            np.array(t)[rows][:, columns] for t in (design.codebook.powers, design.codebook.ends)
        )
        yield replace(design, codebook=Codebook.build(powers, ends))


def _random_starts(problem: Problem, outage: Design) -> Iterator[Candidate]:
    rng = np.random.default_rng(0)
    attempts, levels = shape = problem.max_attempts, problem.levels
    typical = math.sqrt(problem.budget * np.max(outage.codebook.powers))
    spans = attempts if problem.combining.accumulates == "information" else 1
    for _ in range(_RANDOM_STARTS):
        powers = np.sort(typical * np.exp(rng.uniform(-1.6, 0.9, shape)))
        powers[:, 0] *= rng.random(attempts) < 0.6
        ends = rng.random(shape) < rng.uniform(0.2, 0.8)
        ends[np.arange(attempts), rng.integers(levels, size=attempts)] = False
        ends[-1] = True
        yield Candidate(problem.rate or outage.rate * rng.uniform(1, spans), powers, ends)


def _flips(candidate: Candidate) -> Iterator[Candidate]:
    """The same codebook with one entry of the ending pattern changed."""
    for entry in np.ndindex(candidate.ends[:-1].shape):
        ends = candidate.ends.copy()
        ends[entry] ^= True
        yield candidate._replace(ends=ends)


def _best_played(problem: Problem, found: Candidate, known: list[Design]) -> Design:
    """Judge the search's result on the default bins, where it must beat the known designs."""
    powers = tidy_powers(found.powers)
    order = np.lexsort((powers, found.ends))  # canonical: continuing levels first, then by power
    codebook = Codebook.build(
        *(np.take_along_axis(table, order, 1) for table in (powers, found.ends))
    )
    task = Task(
        FEEDBACK,
        10 * math.log10(problem.budget),
        problem.combining,
        problem.max_attempts,
        found.rate,
        codebook,
        fading_bins=default_fading_bins(codebook),
        info_bins=DEFAULT_INFO_BINS,
    )
    _, totals, converged = TableSolver(task, problem.law).best_policy()
    searched = Design(found.rate, codebook, totals, found.converged and converged, "best-response")
    best = max(known, key=lambda design: design.throughput, default=searched)
    return searched if searched.throughput > best.throughput * (1 + 1e-5) else best
