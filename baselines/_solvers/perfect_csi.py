"""HARQ with perfect CSI at the transmitter (Proposition 9), by dynamic programming.

A transmitter that knows the gain can land the decoder wherever it likes, so the action is the
next node on a grid of progress. Each target is best over an interval of gains, and those
intervals have closed forms. The value is therefore exact for a policy that can be played, and the
grid only limits how near to the optimum that policy comes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize_scalar

from harq_gym import limits
from harq_gym._types import Array, Floats
from harq_gym.baselines._solvers import budget_mix
from harq_gym.baselines._solvers.problem import Problem, Totals, warn_if_slow
from harq_gym.baselines.outage import outage_capacity
from harq_gym.combining import required_snr
from harq_gym.policy import TaskPolicy
from harq_gym.task import Task


@dataclass(frozen=True, eq=False)
class PerfectCsi:
    """A policy and its means.

    Attributes:
        snr: (node, target) the received SNR that moves the decoder. The last target is decoded.
        cuts: (attempt, node, target) the least gain at which that target or a later one is chosen.
        price: The Lagrange multiplier of the budget.
        bound: The throughput that no policy on this grid exceeds at this rate.
    """

    problem: Problem
    rate: float
    snr: Floats
    cuts: Floats
    totals: Totals
    price: float
    bound: float
    converged: bool

    @property
    def throughput(self) -> float:
        return self.totals.throughput(self.rate)

    def power_distribution(self) -> tuple[Floats, Floats]:
        """The non-zero powers that the policy uses, and how often each is used per packet."""
        law, visits = self.problem.law, np.eye(len(self.snr))[0]
        powers, weights = [], []
        for cuts in self.cuts:
            above = law.sf(np.column_stack([cuts, np.full(len(cuts), np.inf)]))
            flow = visits[:, None] * (above[:, :-1] - above[:, 1:])
            node, target = np.nonzero((flow > 0) & (self.snr > 0))
            share = np.linspace(0, 1, 129) ** 2
            tails = above[node, target + 1, None] * (1 - share) + above[node, target, None] * share
            powers.append(
                self.snr[node, target, None] / law.isf((tails[:, 1:] + tails[:, :-1]) / 2)
            )
            weights.append(flow[node, target, None] * np.diff(share))
            visits = flow.sum(axis=0)[:-1]
        return np.concatenate(powers, axis=None), np.concatenate(weights, axis=None)

    @property
    def peak_power(self) -> float:
        """A little over the most that the policy sends in one slot."""
        used = (self.snr > 0) & (self.cuts < np.roll(self.cuts, -1, axis=2))
        used[:, :, -1] = True
        used[0, 1:] = False
        least_gain = np.maximum(self.cuts, self.problem.law.ppf(1e-9))
        highest = max((self.snr / least_gain)[used].max(), self.problem.budget)
        return float(f"{1.02 * highest:.4g}")


class _Program:
    def __init__(self, problem: Problem, rate: float, nodes: int) -> None:
        self._problem, self._rate = problem, rate
        combining, theta = problem.combining, required_snr(rate)
        if combining.accumulates == "nothing" or problem.max_attempts == 1:
            nodes = 1
        deficit = combining.deficit(np.linspace(0, 1, nodes + 1), theta)
        self.snr: Floats = np.maximum(combining.snr_between(deficit[:-1, None], deficit, theta), 0)
        # From any node, the SNR between two targets is that from node 0 times a factor.
        self._gaps = self.snr[0] - self.snr[0, :, None]
        self._factor = self.snr[:, -1] / self._gaps[:-1, -1]
        self._ahead = self._gaps > 0

    def respond(self, price: float, slot_price: float, loss_price: float) -> tuple[Totals, Floats]:
        law, weights = self._problem.law, np.array([self._rate + loss_price, -price, -slot_price])
        later = np.zeros((3, len(self._gaps)))
        later[0, -1] = 1
        cuts = np.full((self._problem.max_attempts, *self.snr.shape), np.inf)
        for attempt in reversed(range(self._problem.max_attempts)):
            value = weights @ later
            gains = value - value[:, None]
            # (j, k): the gain above which target k beats the nearer target j.
            beats = np.full(gains.shape, np.inf)
            np.divide(price * self._gaps, gains, out=beats, where=self._ahead & (gains > 1e-200))
            beats[~self._ahead] = 0
            states = len(self.snr) if attempt else 1
            beats_all = np.maximum.accumulate(beats[::-1])[::-1][:states]
            lowest = np.minimum.accumulate(beats_all[:, ::-1], axis=1)[:, ::-1]
            cuts[attempt, :states] = lowest = lowest * self._factor[:states, None]

            node, target = np.nonzero(np.diff(np.minimum(lowest, 1e300), append=1e300) > 0)
            upper = np.column_stack([lowest, np.full(states, np.inf)])[node, target + 1]
            interval = np.maximum([lowest[node, target], upper], 1e-300)
            outcome = later[:, target] * -np.diff(law.sf(interval), axis=0)
            outcome[1] -= self.snr[node, target] * np.diff(law.inverse_tail(interval), axis=0)[0]
            later[:, :-1] = [np.bincount(node, row, len(self.snr)) for row in outcome]
            later[2, :-1] += 1
        return Totals(*later[:, 0].tolist()), cuts


def _solve_at(problem: Problem, rate: float, nodes: int, tolerance: float) -> PerfectCsi:
    program = _Program(problem, rate, nodes)
    best = budget_mix.maximise(program.respond, rate, problem.budget, tolerance=tolerance)
    totals, cuts = best.low.totals, best.low.policy
    if cuts is None:
        totals, cuts = program.respond(*best.prices)
    return PerfectCsi(
        problem, rate, program.snr, cuts, totals, best.price, best.bound, best.converged
    )


def best_rate(score: Callable[[float], float], low: float, high: float, points: int) -> float:
    """Maximise `score` over rates: a scan, since there can be several peaks, and then a climb."""
    rates = np.geomspace(max(low, limits.MIN_RATE), min(high, limits.MAX_RATE), points)
    peak = int(np.argmax([score(rate) for rate in rates]))
    bounds = (rates[max(peak - 1, 0)], rates[min(peak + 1, points - 1)])
    best = minimize_scalar(
        lambda rate: -score(rate),
        bounds=bounds,
        method="bounded",
        options={"xatol": 1e-4 * rates[peak]},
    )
    return float(f"{best.x:.4g}")


@lru_cache(maxsize=64)
def _solve(problem: Problem) -> PerfectCsi:
    warn_if_slow(problem)
    rate, attempts = problem.rate, problem.max_attempts
    if rate is None:
        single = outage_capacity(problem.law, problem.budget, math.inf).rate
        rate = best_rate(
            lambda rate: _solve_at(problem, rate, max(48, 4 * attempts), 1e-7).bound,
            0.8 * single,
            1.3 * attempts * single,
            min(4 + 3 * attempts, 20),
        )
    return _solve_at(problem, rate, max(192, 6 * attempts), 1e-13)


def perfect_csi(problem: Problem) -> PerfectCsi:
    """Solve Proposition 9, which knows of no levels and no peak."""
    return _solve(replace(problem, levels=0, peak=math.inf))


class PerfectCsiPolicy(TaskPolicy):
    """Plays a `PerfectCsi` solution on the continuous id, from unquantized observations."""

    def __init__(self, task: Task, solution: PerfectCsi) -> None:
        self.task, self._snr, self._cuts = task, solution.snr, solution.cuts

    def act(self, rows: Array) -> Array:
        task, nodes = self.task, len(self._snr)
        attempt, fading, progress = (task.observer.read(rows, entry) for entry in range(3))
        scaled = task.observer.read_gain(fading) + 1e-100
        node = np.minimum(np.rint(progress * nodes).astype(int), nodes - 1)
        gain = scaled * self._snr[node, -1] / task.theta
        target, beyond = node, np.full(len(rows), nodes + 1)
        for _ in range(nodes.bit_length()):  # bisection for the last cut that the gain reaches
            middle = (target + beyond) // 2
            reached = self._cuts[attempt, node, middle] <= gain
            target, beyond = np.where(reached, middle, target), np.where(reached, beyond, middle)
        actions: Array = task.action_for(self._snr[node, target] / gain)
        return actions
