"""Perfect CSI at a transmitter that may also abandon a packet.

A codebook can end an undecoded packet after a slot. A protocol can do more: having seen the gain,
it can replace the packet in hand by a new one in that very slot. Proposition 9 allows neither.

The means here run from a slot with no packet in hand to the next such slot. A new packet's means
at each gain then depend on themselves, through later restarts, and are found by iteration.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.special import expit

from harq_gym._progress import activity
from harq_gym._types import Floats
from harq_gym.baselines.feedback._solvers.budget_mix import Optimum, Prices, Totals
from harq_gym.baselines.feedback._solvers.perfect_csi import (
    Program,
    best_rate,
    grid_nodes,
    rate_range,
)
from harq_gym.baselines.feedback._solvers.problem import Problem

#: Cells of the gain, by their log-odds. They only price the restarts, which add little.
_ODDS = np.linspace(-8, 18, 209)
_MOST_PASSES = 30


class AbandoningProgram(Program):
    """`Program` in which a packet may be dropped after any slot, or with `restarts` before one."""

    def __init__(self, problem: Problem, rate: float, nodes: int, restarts: bool) -> None:
        super().__init__(problem, rate, nodes)
        self._restarts = restarts
        above = expit(-_ODDS)
        self._mass = above[:-1] - above[1:]
        self._gain = problem.law.isf((above[:-1] + above[1:]) / 2)
        self._new_packet: Floats | None = None

    def respond(self, *prices: float) -> tuple[Totals, Floats]:
        weights, worth = Prices(*prices).weights(self.rate), -np.inf
        for _ in range(_MOST_PASSES):
            means, cuts = self._backward(weights)
            previous, worth = worth, float(weights @ means)
            if not self._restarts or abs(worth - previous) <= 1e-7 * self.rate * means[0]:
                break
        return Totals(*means.tolist()), cuts

    def _backward(self, weights: Floats) -> tuple[Floats, Floats]:
        later = self.final_means()
        for _ in range(self.problem.max_attempts - 1):
            cuts, means = self.attempt(weights, later, len(self.snr))
            if self._new_packet is not None:
                change = self._new_packet - self._by_gain(cuts, later)
                better = np.tensordot(weights, change, 1) > 0
                means += (change * better) @ self._mass
            later[:, :-1] = means * (weights @ means > 0)
        cuts, means = self.attempt(weights, later, 1)
        if self._restarts:
            self._new_packet = self._by_gain(cuts, later)
        return means[:, 0], cuts

    def _by_gain(self, cuts: Floats, later: Floats) -> Floats:
        """The means to come, this slot's time aside, by (`Totals` field, node, cell)."""
        nodes, cells = np.arange(len(cuts))[:, None], len(self._gain) + 1
        first_cell = self._gain.searchsorted(cuts) + nodes * cells
        reached = np.bincount(first_cell.ravel(), minlength=len(cuts) * cells).reshape(-1, cells)
        target = reached.cumsum(axis=1)[:, :-1] - 1
        means: Floats = later.take(target, axis=1)
        means[1] += self.snr[nodes, target] / self._gain
        return means


@lru_cache(maxsize=64)
def abandoning_bound(problem: Problem) -> float:
    """The most throughput at any one rate, or at the problem's. It takes no notice of a cap."""
    problem = replace(problem, max_outage=None)
    coarse, fine = grid_nodes(problem)

    def dropping(rate: float, nodes: int = coarse, tolerance: float = 1e-6) -> Optimum[Prices]:
        return AbandoningProgram(problem, rate, nodes, restarts=False).maximise(tolerance)

    with activity("Bounding the link's throughput"):
        rate = problem.rate or best_rate(
            lambda rate: dropping(rate).bound,
            *rate_range(problem),
            rough=lambda rate: dropping(rate, coarse // 2, 1e-3).bound,
        )
        # Restarts are slow to solve and add under 0.1%, so the coarse grid measures what they add.
        base = dropping(rate)
        restarting = AbandoningProgram(problem, rate, coarse, True).maximise(1e-6, base.prices)
        refined = AbandoningProgram(problem, rate, fine, False).maximise(1e-6, base.prices)
    return refined.bound + max(restarting.bound - base.reward, 0)
