"""Look far along each parameter, for what a search on a plateau or a lesser peak cannot see."""

from collections.abc import Sequence

import numpy as np

from harq_gym._types import Floats
from harq_gym.baselines.search.evolution import CANDIDATES, Search, fresh_seed
from harq_gym.baselines.search.parameters import Values
from harq_gym.baselines.search.tally import Tally

#: The moves along a parameter, in its steps. They are finest near the point that is scanned.
_MOVES = np.array([0.7, 1.5, 2.5, 4, 7, 12, 25])
#: A point must beat the search's best by this much, in log throughput, to be worth a new search.
_CLEARLY = 0.01


def better_start(search: Search, links: int, special_cases: Sequence[Values] = ()) -> Values | None:
    """A candidate that is clearly better than the search's best, if a scan finds one.

    The scan moves one parameter at a time, from the best and from each of `special_cases`. Those
    give values to some parameters, which stay, and the others begin at their starts.
    """
    space = search.space
    points = [search.centre, *_cross(search, search.centre, fixed={})]
    for case in special_cases:
        points += _cross(search, space.point(case), fixed=case)
    candidates = list({repr(each): each for each in map(space.values, points)}.values())

    seed = fresh_seed(search.rng)
    batches = [
        candidates[first : first + CANDIDATES] for first in range(0, len(candidates), CANDIDATES)
    ]
    tallies = [search.problem.play(batch, links, seed) for batch in batches]
    merits = np.concatenate([_merits(search, tally) for tally in tallies])
    return candidates[merits.argmax()] if merits.max() > merits[0] + _CLEARLY else None


def _cross(search: Search, centre: Floats, fixed: Values) -> list[Floats]:
    """`centre`, and the points that differ from it in one parameter that is not `fixed`."""
    points = [centre]
    for name, axis in zip(search.space.names, np.eye(len(centre)), strict=True):
        if name not in fixed:
            points += [centre + move * axis for move in (*-_MOVES, *_MOVES)]
    return points


def _merits(search: Search, tally: Tally) -> Floats:
    """Log throughput within the limits. A best on the cap often misses it, so that is priced."""
    limits = search.problem.limits
    if limits.max_outage:
        return search.merits(tally)
    throughput, power, _ = limits.logarithms(tally).T
    return np.asarray(throughput - np.maximum(power, 0))
