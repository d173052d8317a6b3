"""Search for the best rate, powers and ending pattern, with a best-response receiver."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from harq_gym._progress import activity, each
from harq_gym._types import Floats
from harq_gym.baselines.feedback._design.local_search import Candidate, Climber
from harq_gym.baselines.feedback._design.paper_codebooks import (
    classical_design,
    least_outage_design,
    outage_design,
    threshold_design,
)
from harq_gym.baselines.feedback._design.rule_search import rule_weights, tidy_powers
from harq_gym.baselines.feedback._solvers.best_receiver import TableSolver
from harq_gym.baselines.feedback._solvers.budget_mix import OutageCapError
from harq_gym.baselines.feedback._solvers.problem import Design, Problem
from harq_gym.core.score import duty_cycle
from harq_gym.envs.feedback.codebook import Codebook
from harq_gym.envs.feedback.task import DEFAULT_INFO_BINS, FEEDBACK, Task, default_fading_bins

MOST_SEARCHED = 32  # entries of a codebook
_GRID_ERROR = 2e-3  # more than the search misjudges a throughput or an outage by
Ends = tuple[tuple[bool, ...], ...]


@lru_cache(maxsize=256)
def best_design(problem: Problem, ends: Ends | None = None) -> Design:
    """The best codebook found, optionally with a given ending pattern.

    It is judged on the default bins, where it must beat the known schemes and the best designs
    of smaller problems. That keeps Theorem 2's order.

    Raises:
        OutageCapError: If no powers within the budget bring the outage down to the cap.
    """
    if problem.max_attempts * problem.levels > MOST_SEARCHED:
        raise ValueError(
            f"max_attempts × levels must be at most {MOST_SEARCHED} for the codebook to be "
            f"searched; got {problem.max_attempts * problem.levels}"
        )
    if problem.max_outage is not None:
        free = best_design(replace(problem, max_outage=None), ends)
        if free.totals.outage <= problem.max_outage:
            return free
    found = _search(problem, ends)
    rivals = [design for design in _known(problem) if ends in (None, design.codebook.ends)]
    for smaller, candidate in _smaller(problem) if ends is None else ():
        if candidate.score >= found.score * (1 - _GRID_ERROR):
            design = best_design(smaller)
            tables = _padded(_as_candidate(design, found.weights), problem)
            rivals.append(replace(design, codebook=Codebook.build(tables.powers, tables.ends)))
    try:
        searched = _played(problem, _finished(problem, found))
    except OutageCapError:
        if not rivals:
            raise
        searched = rivals[0]

    def score(design: Design) -> float:
        return design.throughput * float(duty_cycle(design.totals.power, problem.budget))

    best = max(rivals, key=score, default=searched)
    return searched if score(searched) > score(best) * (1 + 1e-5) else best


@lru_cache(maxsize=256)
def _search(problem: Problem, ends: Ends | None) -> Candidate:
    """Climb from the known schemes, from smaller problems' results and from random starts."""
    known = _known(problem)
    if known:
        weights = rule_weights(problem, known[0])
        starts = [_as_candidate(design, weights) for design in known]
    else:
        starts = [_safest(problem, ends)]
    smaller = [candidate for _, candidate in _smaller(problem)] if ends is None else []
    # With many attempts a random start seldom wins, and a grown one often does.
    count = 4 if smaller and problem.max_attempts > 4 else 24
    starts += [*_grown(problem, smaller), *_random_starts(problem, starts[0], count)]
    return _funnel(problem, starts, ends)


def _finished(problem: Problem, found: Candidate) -> Candidate:
    """Take the winner to its peak on the fine grid, a little inside any cap."""
    if problem.max_outage is not None:
        problem = replace(problem, max_outage=problem.max_outage * (1 - _GRID_ERROR))
    climber = Climber(problem, fine=True)
    with activity("Refining the best codebook"):
        return climber.settle(climber.climb(found, rounds=8, steps=20))


def _funnel(
    problem: Problem, starts: list[Candidate], ends: Ends | None, least_outage: bool = False
) -> Candidate:
    """Climb a little from each start, and follow the most promising to the top."""

    def climbed(starts: list[Candidate], rounds: int, steps: int) -> list[Candidate]:
        title = f"Searching codebooks, M = {problem.max_attempts}, F = {problem.levels}"
        climb = partial(
            Climber(problem, least_outage=least_outage).climb, rounds=rounds, steps=steps
        )
        return _ranked(each(title, climb, starts))

    if ends is not None:
        starts = [start._replace(ends=np.array(ends)) for start in starts]
    leaders = climbed(climbed(starts, 1, 6)[:8], 2, 10)
    if ends is None:
        changed = climbed(list(_neighbours(leaders[0])), 1, 6)
        leaders = _ranked(leaders + climbed(changed[:3], 2, 10))
    return climbed(leaders[:3], 2, 20)[0]


def _ranked(candidates: list[Candidate]) -> list[Candidate]:
    """From the best down, without those that have reached the same peak as a better one."""
    ranked: list[Candidate] = []
    for candidate in sorted(candidates, key=lambda candidate: -candidate.score):
        if not ranked or not math.isclose(candidate.score, ranked[-1].score, rel_tol=2e-5):
            ranked.append(candidate)
    return ranked


def _known(problem: Problem) -> list[Design]:
    """The paper's protocol and its rivals, where they keep to the constraints."""
    try:
        known = [threshold_design(problem)]
    except OutageCapError:
        if problem.rate is None:
            raise
        return []
    if problem.levels > 1:
        with suppress(OutageCapError):
            known.append(classical_design(problem))
    outage = outage_design(problem)
    reliable = outage.totals.outage <= (problem.max_outage or 1)
    if reliable and np.max(outage.codebook.powers) <= problem.peak:
        known.append(outage)
    return known


def _smaller(problem: Problem) -> Iterator[tuple[Problem, Candidate]]:
    """The problems with one attempt fewer and with half the levels, and what was found for them."""
    smaller = []
    if problem.max_attempts > 2:
        smaller.append(replace(problem, max_attempts=problem.max_attempts - 1))
    if problem.levels > 2:
        smaller.append(replace(problem, levels=(problem.levels + 1) // 2))
    for reduced in smaller:
        with suppress(OutageCapError):
            if _known(reduced):
                yield reduced, _search(reduced, None)


def _safest(problem: Problem, ends: Ends | None) -> Candidate:
    """The codebook with the least outage, for a cap that the paper's protocol cannot meet."""
    assert problem.max_outage is not None
    free = replace(problem, max_outage=None)
    paper = least_outage_design(free)
    start = _as_candidate(paper, rule_weights(free, paper, least_outage=True))
    starts = [start, *_random_starts(problem, start, 12)]
    safest = _funnel(free, starts, ends, least_outage=True)
    safest = Climber(free, fine=True, least_outage=True).climb(safest, rounds=8, steps=30)
    if (least := 1 / safest.score) > problem.max_outage * (1 - _GRID_ERROR):
        raise OutageCapError(problem.max_outage, least / (1 - _GRID_ERROR))
    return safest


def _played(problem: Problem, found: Candidate) -> Design:
    """A candidate in canonical form, with its best receiver on the default bins."""
    powers = tidy_powers(found.powers, near=1e-3 if problem.max_outage is None else 1e-5)
    order = np.lexsort((powers, found.ends))  # continuing levels first, and then by power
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
        max_outage=problem.max_outage,
    )
    _, totals, converged = TableSolver(task, problem.law).best_policy()
    return Design(found.rate, codebook, totals, found.converged and converged, "best-response")


def _as_candidate(design: Design, weights: Floats) -> Candidate:
    """A design as a start, whose receiver takes each of `Totals` to be worth `weights`."""
    codebook = design.codebook
    return Candidate(design.rate, np.array(codebook.powers), np.array(codebook.ends), weights)


def _padded(candidate: Candidate, problem: Problem) -> Candidate:
    """The same protocol in a larger problem's shape."""
    rows = np.minimum(np.arange(problem.max_attempts), len(candidate.ends) - 1)
    columns = np.minimum(np.arange(problem.levels), candidate.ends.shape[1] - 1)
    entries = np.ix_(rows, columns)
    return candidate._replace(powers=candidate.powers[entries], ends=candidate.ends[entries])


def _grown(problem: Problem, smaller: Sequence[Candidate]) -> Iterator[Candidate]:
    """Each smaller codebook as it is, and with each of its early attempts repeated."""
    for candidate in smaller:
        yield _padded(candidate, problem)
        if (attempts := len(candidate.ends)) < problem.max_attempts:
            faster = _rated(candidate, candidate.rate * (1 + _spreads(problem) / attempts))
            for attempt in range(attempts - 1):
                rows = np.insert(np.arange(attempts), attempt, attempt)
                yield faster._replace(powers=candidate.powers[rows], ends=candidate.ends[rows])


def _random_starts(problem: Problem, paper: Candidate, count: int) -> Iterator[Candidate]:
    """Seeded codebooks on the scale of the one-attempt scheme, or under a cap, of the paper's."""
    rng, outage = np.random.default_rng(0), outage_design(problem)
    attempts, levels = shape = problem.max_attempts, problem.levels
    typical = math.sqrt(problem.budget * np.max(outage.codebook.powers))
    for _ in range(count):
        powers = np.sort(typical * np.exp(rng.uniform(-1.6, 0.9, shape)))
        silent = rng.random(attempts) >= 0.6
        ends = rng.random(shape) < rng.uniform(0.2, 0.8)
        ends[np.arange(attempts), rng.integers(levels, size=attempts)] = False
        ends[-1] = True
        rate = outage.rate * rng.uniform(1, attempts if _spreads(problem) else 1)
        if problem.max_outage is None:
            powers[silent, 0] = 0
        else:
            powers *= paper.powers.max(axis=1, keepdims=True) / powers[:, -1:]
            rate = paper.rate
        yield _rated(paper, rate)._replace(powers=powers, ends=ends)


def _neighbours(candidate: Candidate) -> Iterator[Candidate]:
    """The same codebook with one change that a climb cannot make.

    An entry starts or stops ending the packet, or an attempt gains a silent drop, or a silent
    entry sends again.
    """
    silent = 0.01 * np.median(candidate.powers.max(axis=1))
    for entry in np.ndindex(candidate.ends[:-1].shape):
        ends = candidate.ends.copy()
        ends[entry] = not ends[entry]
        if not ends[entry[0]].all():
            yield candidate._replace(ends=ends)
    for attempt, pattern in enumerate(candidate.ends[:-1]):
        level = np.lexsort((candidate.powers[attempt], pattern))[-1]  # the loudest that ends
        powers, ends = candidate.powers.copy(), candidate.ends.copy()
        powers[attempt, level], ends[attempt, level] = 0, True
        if not ends[attempt].all() and candidate.powers[attempt, level] > silent:
            yield candidate._replace(powers=powers, ends=ends)
    for attempt, level in np.argwhere(candidate.powers <= silent):
        powers = candidate.powers.copy()
        powers[attempt, level] = 0.3 * powers[attempt].max()
        yield candidate._replace(powers=powers)


def _spreads(problem: Problem) -> bool:
    """Whether more attempts call for a higher rate."""
    return problem.combining.accumulates == "information" and problem.rate is None


def _rated(candidate: Candidate, rate: float) -> Candidate:
    """At another rate, where a delivery is worth that many more bits."""
    return candidate._replace(rate=rate, weights=candidate.weights * (rate / candidate.rate, 1, 1))
