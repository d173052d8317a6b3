"""Channel inversion in steps: the search behind Theorem 6 and Proposition 7.

A ladder is a rising row of thresholds s_1 … s_K, given as log-odds. Gains from s_f to s_{f+1} get
the power θ/s_f, which just decodes them, and gains below s_1 are lost. With `silent` those lost
gains get no power. Without it they share the cheapest power, θ/s_K.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.optimize import brentq, minimize
from scipy.special import expit, log_expit

from harq_gym._types import Floats, Reals
from harq_gym.baselines.feedback._theory import quantizer_cells
from harq_gym.phy.fading import Law

_GRID = np.arange(-18, 22.1, 0.5)
_LOWEST, _HIGHEST = quantizer_cells.packed_limits(1)[0]


@dataclass(frozen=True)
class Ladder:
    """The log-odds of the thresholds that a search found."""

    odds: Floats
    converged: bool


@dataclass(frozen=True)
class Inversion:
    """The ladders with `steps` thresholds on one law."""

    law: Law
    steps: int
    silent: bool

    def cost(self, odds: Floats) -> Floats:
        """The mean power divided by θ, for ladders along the last axis."""
        gains = quantizer_cells.gain_at(self.law, odds)
        inner = quantizer_cells.mass_between(odds[..., :-1], odds[..., 1:]) / gains[..., :-1]
        cheapest = expit(-odds[..., -1]) + (0 if self.silent else expit(odds[..., 0]))
        cost: Floats = inner.sum(axis=-1) + cheapest / gains[..., -1]
        return cost

    def throughput(self, odds: Floats, budget: float) -> Floats:
        """Bits per channel use at the rate that spends the budget."""
        return np.exp(self._log_throughput(odds, budget)) / math.log(2)

    def geometric(self, first: Reals, last: Reals) -> Floats:
        """The ladders s_f = s_1 ξ^(f-1) between two log-odds, along a new last axis."""
        first, last = np.broadcast_arrays(first, last)
        ends = quantizer_cells.gain_at(self.law, first), quantizer_cells.gain_at(self.law, last)
        odds = quantizer_cells.odds_of(self.law, np.geomspace(*ends, self.steps, axis=-1))
        return np.asarray(np.clip(odds, first[..., None], last[..., None]))

    def best(self, budget: float) -> Ladder:
        """The ladder with the highest throughput."""
        found = [
            _climb(
                lambda x: self._log_throughput(quantizer_cells.unpack(x), budget),
                quantizer_cells.pack(start),
            )
            for start in self._peaks(budget)
        ]
        ladders = [Ladder(quantizer_cells.unpack(x), converged) for x, converged in found]
        return max(ladders, key=lambda ladder: float(self.throughput(ladder.odds, budget)))

    def best_geometric(self, budget: float) -> Ladder:
        """The geometric ladder with the highest throughput."""
        if self.steps <= 2:
            return self.best(budget)

        def ladder(variables: Floats) -> Floats:
            ends = quantizer_cells.unpack(variables)
            return self.geometric(ends[..., 0], ends[..., 1])

        found = [
            _climb(
                lambda x: self._log_throughput(ladder(x), budget),
                quantizer_cells.pack(start[[0, -1]]),
            )
            for start in self._peaks(budget)
        ]
        ladders = [Ladder(ladder(x), converged) for x, converged in found]
        return max(ladders, key=lambda ladder: float(self.throughput(ladder.odds, budget)))

    def most_reliable(self, allowance: float) -> Ladder | None:
        """The ladder with the least outage whose cost is within `allowance`, if there is one."""
        ladders: dict[float, Ladder] = {}

        def overspend(first: float) -> float:
            if first not in ladders:
                ladders[first] = self._cheapest(first)
            return math.log(self.cost(ladders[first].odds) / allowance)

        low, high = _LOWEST, _HIGHEST
        if overspend(low) <= 0:
            return ladders[low]
        if overspend(high) > 0:
            return None
        for probe in (-10.0, -3.0, 3.0, 20.0):
            if overspend(probe) <= 0:
                high = probe
                break
            low = probe
        return ladders[brentq(overspend, low, high, xtol=1e-11)]

    def _log_throughput(self, odds: Floats, budget: float) -> Floats:
        return log_expit(-odds[..., 0]) + np.log(np.log1p(budget / self.cost(odds)))

    def _peaks(self, budget: float) -> Floats:
        """The best few local maxima among geometric ladders on a grid."""
        first, last = np.meshgrid(_GRID, _GRID + 0.25, indexing="ij")
        rising = first < last if self.steps > 1 else np.eye(len(_GRID), dtype=bool)
        ladders = self.geometric(first[rising], last[rising])
        values = np.full(first.shape, -np.inf)
        values[rising] = self._log_throughput(ladders, budget)
        peak = (values == maximum_filter(values, size=3))[rising]
        return np.asarray(ladders[peak][np.argsort(-values[rising][peak])[:3]])

    def _cheapest(self, first: float) -> Ladder:
        """The ladder of least cost that starts at `first`."""
        if self.steps == 1:
            return Ladder(np.array([first]), converged=True)
        starts = self.geometric(first, first + np.geomspace(0.02, 60, 60))
        start = quantizer_cells.pack(starts[np.argmin(self.cost(starts))])
        x, converged = _climb(
            lambda x: -np.log(self.cost(quantizer_cells.unpack(x))), start, pinned=True
        )
        return Ladder(quantizer_cells.unpack(x), converged)


def _climb(
    objective: Callable[[Floats], Floats], start: Floats, *, pinned: bool = False
) -> tuple[Floats, bool]:
    """Maximise a function of packed edges that takes a batch. `pinned` holds the first edge."""
    size, step = len(start), 1e-5
    offsets = step * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])

    def loss(variables: Floats) -> tuple[float, Floats]:
        values = -objective(variables + offsets)
        return float(values[0]), (values[1 : size + 1] - values[size + 1 :]) / (2 * step)

    limits = quantizer_cells.packed_limits(size)
    if pinned:
        limits[0] = (start[0], start[0])
    result = minimize(
        loss,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=limits,
        options={"ftol": 1e-13, "gtol": 1e-8, "maxiter": 500, "maxcor": 30},
    )
    # The line search also stops where rounding hides any further gain.
    flat = np.max(np.abs(result.jac[int(pinned) :])) < 1e-4
    return result.x, bool(result.success or flat)
