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
from harq_gym._progress import activity
from harq_gym._types import Array, Floats
from harq_gym.baselines.feedback._solvers.budget_mix import (
    Optimum,
    Prices,
    Totals,
    best_mix_at_rate,
)
from harq_gym.baselines.feedback._solvers.problem import MANY_ATTEMPTS, Problem, warn_if_slow
from harq_gym.baselines.feedback.outage import outage_capacity
from harq_gym.core.policy import TaskPolicy
from harq_gym.core.score import duty_cycle
from harq_gym.envs.feedback.task import Task
from harq_gym.phy.combining import required_snr

#: `power_distribution` cuts this many intervals of the gain finely: those where energy varies most.
_FINE_INTERVALS = 4096
#: A rough scan of rates is good to this share, so only rates this near its best are scored again.
_ROUGHNESS = 0.01


@dataclass(frozen=True, eq=False)
class PerfectCsi:
    """A policy and its means.

    Attributes:
        snr: (node, target) the received SNR that moves the decoder. The last target is decoded.
        cuts: (attempt, node, target) the least gain at which that target or a later one is chosen.
        totals: The means while it runs. Under a cap on outage it may overspend and pause.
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
        """Bits per channel use, pauses included."""
        return _score(self.problem, self.rate, self.totals)

    def power_distribution(self) -> tuple[Floats, Floats]:
        """The non-zero powers that the policy uses, and how often each is used per packet."""
        law, visits = self.problem.law, np.eye(len(self.snr))[0]
        intervals = []
        for cuts in self.cuts:
            above = law.sf(np.column_stack([cuts, np.full(len(cuts), np.inf)]))
            flow = visits[:, None] * (above[:, :-1] - above[:, 1:])
            used = (flow > 0) & (self.snr > 0)
            intervals.append([part[used] for part in (flow, self.snr, above[:, :-1], above[:, 1:])])
            visits = flow.sum(axis=0)[:-1]
        table = np.concatenate(intervals, axis=1)
        spread = table[0] * table[1] * np.diff(-1 / np.maximum(law.isf(table[2:]), 1e-9), axis=0)[0]
        widest_first = table[:, np.argsort(-spread), None]
        powers, weights, rest = [], [], 8 if len(spread) < 500_000 else 1
        for (flow, snr, start, end), pieces in zip(
            np.split(widest_first, [_FINE_INTERVALS], axis=1), (128, rest), strict=True
        ):
            share = np.linspace(0, 1, pieces + 1) ** 2
            middle = (share[1:] + share[:-1]) / 2
            powers.append(snr / law.isf(end * (1 - middle) + start * middle))
            weights.append(flow * np.diff(share))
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


class Program:
    """The dynamic program at one rate. Arrays of means are by (`Totals` field, node or target)."""

    def __init__(self, problem: Problem, rate: float, nodes: int) -> None:
        self.problem, self.rate = problem, rate
        combining, theta = problem.combining, required_snr(rate)
        if combining.accumulates == "nothing" or problem.max_attempts == 1:
            nodes = 1
        deficit = combining.deficit(np.linspace(0, 1, nodes + 1), theta)
        self.snr: Floats = np.maximum(combining.snr_between(deficit[:-1, None], deficit, theta), 0)
        # From any node, the SNR between two targets is that from node 0 times a factor.
        self._gaps = self.snr[0] - self.snr[0, :, None]
        self._factor = self.snr[:, -1] / self._gaps[:-1, -1]
        self._ahead = self._gaps > 0

    def final_means(self) -> Floats:
        """The means still to come after the last attempt: a delivery if the packet is decoded."""
        later = np.zeros((3, len(self._gaps)))
        later[0, -1] = 1
        return later

    def attempt(self, weights: Floats, later: Floats, nodes: int) -> tuple[Floats, Floats]:
        """The best cuts from each of the first `nodes` nodes, and the means to come from there."""
        law, value = self.problem.law, weights @ later
        gains = value - value[:, None]
        # (j, k): the gain above which target k beats the nearer target j.
        beats = np.where(self._ahead, np.inf, 0)
        np.divide(-weights[1] * self._gaps, gains, out=beats, where=self._ahead & (gains > 1e-200))
        beats_all = np.maximum.accumulate(beats[::-1])[::-1][:nodes]
        cuts = np.minimum.accumulate(beats_all[:, ::-1], axis=1)[:, ::-1]
        cuts = cuts * self._factor[:nodes, None]

        # Each of a node's targets is best from its own cut to that of the next one in use.
        bounded = np.minimum(cuts, 1e300)
        used = bounded < 1e300
        used[:, :-1] &= bounded[:, :-1] < bounded[:, 1:]
        node, target = np.nonzero(used)
        start, same_node = np.maximum(cuts[used], 1e-300), node[1:] == node[:-1]
        mass, inverse = law.sf(start), law.inverse_tail(start)
        for tail in (mass, inverse):
            tail[:-1] -= np.where(same_node, tail[1:], 0)
        outcome = later.take(target, axis=1) * mass
        outcome[1] += self.snr[node, target] * inverse
        means: Floats = np.array([np.bincount(node, row, nodes) for row in outcome], dtype=float)
        means[2] += 1
        return cuts, means

    def respond(self, *prices: float) -> tuple[Totals, Floats]:
        """The best policy at these `Prices`: its means and its cuts."""
        weights, later = Prices(*prices).weights(self.rate), self.final_means()
        cuts = np.full((self.problem.max_attempts, *self.snr.shape), np.inf)
        for attempt in reversed(range(self.problem.max_attempts)):
            nodes = len(self.snr) if attempt else 1
            cuts[attempt, :nodes], later[:, :nodes] = self.attempt(weights, later, nodes)
        return Totals(*later[:, 0].tolist()), cuts

    def maximise(self, tolerance: float, start: Prices | None = None) -> Optimum[Prices]:
        """The best mix. Cuts are large, so each point holds the prices that give them."""
        return best_mix_at_rate(
            lambda *prices: (self.respond(*prices)[0], Prices(*prices)),
            self.rate,
            self.problem.budget,
            max_outage=self.problem.max_outage,
            tolerance=tolerance,
            start=start,
        )


def _score(problem: Problem, rate: float, totals: Totals) -> float:
    met = problem.max_outage is None or totals.outage <= problem.max_outage
    return totals.throughput(rate) * duty_cycle(totals.power, problem.budget) * met


def best_rate(
    score: Callable[[float], float],
    low: float,
    high: float,
    points: int,
    rough: Callable[[float], float] | None = None,
) -> float:
    """Maximise `score` over rates: a scan, since there can be several peaks, and then a climb.

    `rough` is a quicker and slightly less accurate `score`, for the scan.
    """
    rates = np.geomspace(max(low, limits.MIN_RATE), min(high, limits.MAX_RATE), points)
    scores = np.array([(rough or score)(rate) for rate in rates.tolist()])
    near = np.flatnonzero(scores >= scores.max() * (1 - _ROUGHNESS))
    peak = int(scores.argmax())
    if rough and len(near) > 1:
        peak = max(near.tolist(), key=lambda index: score(float(rates[index])))
    bounds = (rates[max(peak - 1, 0)], rates[min(peak + 1, points - 1)])
    best = minimize_scalar(
        lambda rate: -score(rate),
        bounds=bounds,
        method="bounded",
        options={"xatol": 1e-4 * rates[peak]},
    )
    return float(f"{best.x:.4g}")


def rate_range(problem: Problem) -> tuple[float, float, int]:
    """The lowest and highest rate worth trying with perfect CSI, and how many to scan."""
    law, attempts = problem.law, problem.max_attempts
    lowest = single = outage_capacity(law, problem.budget, math.inf).rate
    points = min(4 + 3 * attempts, 20)
    if problem.max_outage is not None:  # One attempt meets the cap and the budget at this rate.
        cost = float(law.inverse_tail(law.ppf(np.array(problem.max_outage))))
        lowest = min(single, math.log1p(problem.budget / max(cost, 1e-100)) / math.log(2))
    return 0.8 * lowest, 1.3 * attempts * single, points + round(3 * math.log(single / lowest))


def grid_nodes(problem: Problem) -> tuple[int, int]:
    """Enough nodes to choose a rate with, and enough for the final figures."""
    return max(48, 4 * problem.max_attempts), max(192, 6 * problem.max_attempts)


def _choose_rate(problem: Problem) -> float:
    nodes, guess = grid_nodes(problem)[0], None

    def rough(rate: float) -> float:
        nonlocal guess
        optimum = Program(problem, rate, nodes // 2).maximise(_ROUGHNESS / 10, guess)
        guess = optimum.prices
        return optimum.bound

    return best_rate(
        lambda rate: Program(problem, rate, nodes).maximise(1e-7).bound, *rate_range(problem), rough
    )


@lru_cache(maxsize=64)
def _solve(problem: Problem) -> PerfectCsi:
    warn_if_slow(problem)
    (coarse, fine), cap = grid_nodes(problem), problem.max_outage
    with activity("Solving for perfect CSI"):
        rate = problem.rate or _choose_rate(problem)
        start = None
        if problem.max_attempts > MANY_ATTEMPTS:
            start = Program(problem, rate, coarse).maximise(1e-7).prices
        program = Program(problem, rate, fine)
        best = program.maximise(1e-13 if cap is None and start is None else 1e-10, start)
    # The points of the mix all but coincide, so one of them will do.
    points = [point for _, point in best.mix if point.policy is not None]
    if cap is not None:
        points.sort(key=lambda point: -_score(problem, rate, point.totals))
    totals, cuts = program.respond(*((points[0].policy if points else None) or best.prices))
    return PerfectCsi(
        problem, rate, program.snr, cuts, totals, best.price, best.bound, best.converged
    )


def perfect_csi(problem: Problem) -> PerfectCsi:
    """Solve Proposition 9, which knows of no levels and no peak, and never abandons a packet."""
    return _solve(replace(problem, levels=0, peak=math.inf))


class PerfectCsiPolicy(TaskPolicy):
    """Plays a `PerfectCsi` solution on the continuous id, from unquantized observations."""

    def __init__(self, task: Task, solution: PerfectCsi) -> None:
        self.task, self._snr, self._cuts = task, solution.snr, solution.cuts

    def act(self, rows: Array) -> Array:
        task, nodes = self.task, len(self._snr)
        attempt, fading, progress = (
            task.observer.read(rows, entry) for entry in ("attempt", "fading", "information")
        )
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
