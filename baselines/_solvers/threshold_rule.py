"""Exact evaluation of the paper's receiver rule (Theorem 8), by quadrature.

The packets that reach an attempt undecoded are held as weighted deficits ξ. One attempt spreads
each over a quadrature rule in the gain. Projecting back onto Chebyshev nodes in progress keeps
their number fixed, so the cost is linear in the number of attempts.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from harq_gym._types import Floats
from harq_gym.baselines._solvers.problem import Totals
from harq_gym.codebook import decoding_thresholds
from harq_gym.combining import Combining, required_snr
from harq_gym.fading import Law
from harq_gym.observation import LEAST_DEFICIT


class _Arrivals(NamedTuple):
    """The packets that reach an attempt."""

    deficit: Floats
    weight: Floats
    decoded: float


@cache
def _quadrature(size: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre on (0, 1), crowded towards the ends, where quantiles are singular."""
    x, weights = np.polynomial.legendre.leggauss(size)
    x = (x + 1) / 2
    return x**3 * (10 - 15 * x + 6 * x**2), 15 * weights * (x * (1 - x)) ** 2


@cache
def _chebyshev(size: int) -> tuple[Floats, Floats]:
    """Nodes on (0, 1) and their barycentric weights."""
    angles = np.pi * (np.arange(size) + 0.5) / size
    return (1 - np.cos(angles)) / 2, (-1.0) ** np.arange(size) * np.sin(angles)


class RuleEvaluator:
    """Evaluates codebooks in which level 0 continues and levels 1, 2, ... fall in power.

    It remembers recent stages, since an optimiser changes one entry at a time.
    """

    def __init__(self, law: Law, combining: Combining, size: int) -> None:
        self._law, self._combining, self._size = law, combining, size
        self._arrivals: dict[object, _Arrivals] = {}
        self._tallies: dict[object, Floats] = {}

    def __call__(self, rate: float, powers: Floats) -> Totals:
        if len(self._tallies) > 1000:
            self._arrivals.clear()
            self._tallies.clear()
        totals, arrivals = np.zeros(3), _Arrivals(np.ones(1), np.ones(1), 0.0)
        history: tuple[float, ...] = (rate,)
        for attempt, row in enumerate(powers):
            key = (history, row.tobytes())
            if key not in self._tallies:
                self._tallies[key] = self._tally(arrivals, rate, row)
            totals += self._tallies[key]
            if attempt + 1 < len(powers):
                history += tuple(row[:2].tolist())
                if history not in self._arrivals:
                    self._arrivals[history] = self._advance(arrivals, rate, row, attempt > 0)
                arrivals = self._arrivals[history]
        return Totals(*totals.tolist())

    def _tally(self, arrivals: _Arrivals, rate: float, row: Floats) -> Floats:
        """What one attempt adds to the `Totals`."""
        thresholds = np.append(decoding_thresholds(row, rate), np.inf)
        above = arrivals.weight @ self._law.sf(arrivals.deficit[:, None] * thresholds)
        undecoded = arrivals.weight.sum()
        energy = (undecoded - above[1]) * row[0] + (above[1:-1] - above[2:]) @ row[1:]
        delivered = above[0] if thresholds[0] < thresholds[1] else above[1]
        return np.array(
            [delivered, energy + arrivals.decoded * row[-1], undecoded + arrivals.decoded]
        )

    def _advance(self, arrivals: _Arrivals, rate: float, row: Floats, project: bool) -> _Arrivals:
        """Follow the packets that get symbol 0."""
        law, combining, theta = self._law, self._combining, required_snr(rate)
        deficit, weight = arrivals.deficit[:, None], arrivals.weight
        thresholds = np.append(decoding_thresholds(row[:2], rate), np.inf)
        continues = law.cdf(deficit * thresholds[1])
        fails = np.minimum(law.cdf(deficit * thresholds[0]), continues)
        decoded = float(weight @ (continues - fails)[:, 0]) + arrivals.decoded * (len(row) == 1)
        if combining.accumulates == "nothing" or not row[0]:
            return _Arrivals(arrivals.deficit, weight * fails[:, 0], decoded)

        points, weights = _quadrature(self._size)
        left = combining.absorb(deficit, law.ppf(fails * points) * row[0], theta)
        left = np.clip(left, LEAST_DEFICIT, 1).ravel()
        weight = (weight[:, None] * fails * weights).ravel()
        if not project:
            return _Arrivals(left, weight, decoded)
        nodes, barycentric = _chebyshev(self._size)
        gaps = combining.progress(left, theta)[:, None] - nodes
        basis = 1 / (gaps + 1e-100)
        weight = barycentric * ((weight / (basis @ barycentric)) @ basis)
        return _Arrivals(combining.deficit(nodes, theta), weight, decoded)
