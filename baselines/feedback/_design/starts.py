"""Where the search for the best codebook starts, and the changes of pattern that it tries."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from harq_gym._types import Floats
from harq_gym.baselines.feedback._design.local_search import Candidate
from harq_gym.baselines.feedback._design.paper_codebooks import outage_design
from harq_gym.baselines.feedback._solvers.problem import Design, Problem


def as_candidate(design: Design, weights: Floats) -> Candidate:
    """A design as a start, whose receiver takes each of `Totals` to be worth `weights`."""
    codebook = design.codebook
    return Candidate(design.rate, np.array(codebook.powers), np.array(codebook.ends), weights)


def padded(candidate: Candidate, problem: Problem) -> Candidate:
    """The same protocol in a larger problem's shape."""
    rows = np.minimum(np.arange(problem.max_attempts), len(candidate.ends) - 1)
    columns = np.minimum(np.arange(problem.levels), candidate.ends.shape[1] - 1)
    entries = np.ix_(rows, columns)
    return candidate._replace(powers=candidate.powers[entries], ends=candidate.ends[entries])


def grown(problem: Problem, smaller: Sequence[Candidate]) -> Iterator[Candidate]:
    """Each smaller codebook as it is, and with each of its early attempts repeated."""
    for candidate in smaller:
        yield padded(candidate, problem)
        if (attempts := len(candidate.ends)) < problem.max_attempts:
            faster = _rated(candidate, candidate.rate * (1 + _spreads(problem) / attempts))
            for attempt in range(attempts - 1):
                rows = np.insert(np.arange(attempts), attempt, attempt)
                yield faster._replace(powers=candidate.powers[rows], ends=candidate.ends[rows])


def random_starts(problem: Problem, paper: Candidate, count: int) -> Iterator[Candidate]:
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


def neighbours(candidate: Candidate) -> Iterator[Candidate]:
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
