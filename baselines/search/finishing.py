"""From a search's best candidate to one that keeps to the budget and the cap."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from harq_gym._types import Floats
from harq_gym.baselines.search.evolution import CANDIDATES, Problem, Search
from harq_gym.baselines.search.parameters import Values
from harq_gym.baselines.search.tally import Tally
from harq_gym.core.rollout import stream_seed

#: The standard errors by which calibration aims below the cap.
_AIM = 3.0
_MOST_ROUNDS, _MOST_TRIALS = 8, 3
#: A round's longest move, and the move that counts as none, in rows of `Search.directions`.
_LONGEST_MOVE, _SETTLED = 3.0, 1.0
#: In log throughput: the cost of a squared move of one row, and that of log loss over the cap.
_MOVE_COST, _EXCESS_COST = 0.002, 10.0
#: How many times fewer links than the last trial's serve for a rough level, and for a slope.
_ROUGH, _PROBING = 4, 16


class Result(NamedTuple):
    """A tuned candidate.

    Attributes:
        values: Every parameter, the held ones too.
        tally: Its play on links that had no part in choosing it.
        score: Its throughput there after duty cycling, or 0 unless it `meets_cap`.
        meets_cap: Whether the last trial put its loss under the cap by more than sampling error,
            and `tally` agrees. If not, it is the finalist that lost least.
    """

    values: dict[str, Any]
    tally: Tally
    score: float
    meets_cap: bool


def optimise(problem: Problem, seed: int, generations: int, links: int, final_links: int) -> Result:
    """Search for `generations` on `links` links each, and `finish` on `final_links`.

    >>> from harq_gym.baselines.search import Limits, Parameter, stacked
    >>> def play(candidates, links, seed):
    ...     rate = stacked(candidates)["rate"][:, None]
    ...     lost = np.log2(1 + 10 * np.random.default_rng(seed).exponential(size=links)) < rate
    ...     ones = np.ones(lost.shape)
    ...     return Tally(rate * ~lost, 10 * ones, ones, 1.0 * lost, rate * lost)
    >>> problem = Problem([Parameter("rate", "bits", 1.0, 0.1, 8.0)], play, Limits(10.0))
    >>> round(optimise(problem, 0, 20, 4000, 400_000).score, 1)
    1.6
    """
    search = Search(problem, np.random.default_rng(stream_seed(seed, "tuning")))
    search.advance(generations, links)
    return finish(search, final_links)


def finish(search: Search, links: int, rivals: Sequence[Values] = ()) -> Result:
    """Calibrate the search's best candidate to the limits, unless that makes it worse.

    A last trial on `links` common links decides between the calibrated candidate, the one that
    it came from, its neighbours in each whole number, the search's start and any `rivals`.
    """
    limits = search.problem.limits
    space = search.space
    point = search.centre
    others = [point, *_neighbours(search), search.start, *map(space.point, rivals)]
    for _ in range(_MOST_TRIALS):
        point = _calibrated(search, point, links)
        finalists = _contenders(search, [point, *others], links)
        trial = search.play(finalists, links)
        scores = limits.score(trial)
        winner = int(scores.argmax() if scores.any() else trial.loss().argmin())
        cap = limits.max_outage
        tally = search.play([finalists[winner]], links if cap else math.ceil(links / _ROUGH))
        meets_cap = bool(limits.meets_cap(trial)[winner]) and tally.loss().item() <= (cap or 1)
        if meets_cap or limits.logarithms(tally)[0, 2] > math.log(2):
            break
    score = limits._replace(max_outage=None).score(tally).item() * meets_cap
    return Result(space.values(finalists[winner]), tally, score, meets_cap)


def _neighbours(search: Search) -> list[Floats]:
    """The best candidate with one whole number moved by 1."""
    best = search.best
    whole = [each.name for each in search.problem.parameters if each.integer]
    return [search.space.point(best | {name: best[name] + by}) for name in whole for by in (-1, 1)]


def _contenders(search: Search, points: list[Floats], links: int) -> list[Floats]:
    """The distinct points, less those that a short trial puts clearly behind the first."""
    points = list({repr(search.space.values(point)): point for point in points}.values())
    points = points[:CANDIDATES]
    if len(points) == 1:
        return points
    limits = search.problem.limits
    tally = search.play(points, math.ceil(links / _PROBING))
    clearly = 0.02
    scores = limits._replace(max_outage=None).score(tally)
    hopeless = tally.loss(-_AIM) > (limits.max_outage or 1)
    # Under a cap, a candidate that is behind may be the only one to meet it.
    safer = tally.loss() < tally.loss()[0] if limits.max_outage else False
    kept = ((scores >= (1 - clearly) * scores[0]) & ~hopeless) | safer
    return [points[0], *itertools.compress(points[1:], kept[1:])]


def _calibrated(search: Search, point: Floats, links: int) -> Floats:
    """Take Newton steps along the search's directions, to the best point within the limits."""
    limits = search.problem.limits
    directions = search.directions
    if not len(directions):
        return point
    played = math.ceil(links / _ROUGH)
    for _ in range(_MOST_ROUNDS):
        both_sides = [*(point + directions), *(point - directions)]
        probes = search.play(both_sides, math.ceil(links / _PROBING))
        above, below = np.split(limits.logarithms(probes), 2)
        levels = limits.logarithms(search.play([point], played), _AIM * math.sqrt(played / links))
        move = _best_move(levels[0], (above - below) / 2)
        point = np.clip(point + move @ directions, search.space.low, search.space.high)
        if np.abs(move).max() < _SETTLED:
            if played == links:
                break
            played = links
    return point


def _best_move(levels: Floats, slopes: Floats) -> Floats:
    """The move along each direction that scores best, if the three logarithms are linear."""
    steps = _LONGEST_MOVE * np.linspace(-1, 1, 161) ** 3  # They are finest near 0.
    moves = np.stack(np.meshgrid(*[steps] * len(slopes)), axis=-1).reshape(-1, len(slopes))
    throughput, power, loss = (levels + moves @ slopes).T
    scores = throughput - np.maximum(power, 0) - _EXCESS_COST * np.maximum(loss, 0)
    return np.asarray(moves[np.argmax(scores - _MOVE_COST * np.sum(moves**2, axis=1))])
