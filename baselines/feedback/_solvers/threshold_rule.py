"""Exact evaluation of the paper's receiver rule (Theorem 8), by quadrature.

The packets that reach an attempt undecoded are held as weighted deficits ξ. One attempt spreads
each over a quadrature rule in the gain. Projecting back onto Chebyshev nodes in progress keeps
their number fixed, so the cost is linear in the number of attempts. One backward (adjoint) pass
over the same nodes gives the derivatives by the rate and by every power.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from harq_gym._types import Bools, Floats
from harq_gym.baselines._budget_mix import Totals
from harq_gym.baselines.feedback._solvers.evaluator import log_density
from harq_gym.envs.feedback.codebook import decoding_thresholds, paper_ends
from harq_gym.envs.feedback.observation import LEAST_DEFICIT
from harq_gym.phy.combining import Combining, required_snr
from harq_gym.phy.fading import Law


@cache
def _quadrature(size: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre on (0, 1), crowded towards the ends, where quantiles are singular."""
    x, weights = np.polynomial.legendre.leggauss(size)
    x = (x + 1) / 2
    return x**3 * (10 - 15 * x + 6 * x**2), 15 * weights * (x * (1 - x)) ** 2


@cache
def _chebyshev(size: int) -> tuple[Floats, Floats, Floats]:
    """Nodes on (0, 1), their barycentric weights, and the matrix that differentiates on them."""
    angles = np.pi * (np.arange(size) + 0.5) / size
    nodes, barycentric = (1 - np.cos(angles)) / 2, (-1.0) ** np.arange(size) * np.sin(angles)
    derivative = barycentric / barycentric[:, None] / (nodes[:, None] - nodes + np.eye(size))
    return nodes, barycentric, derivative - np.diag(derivative.sum(axis=1))


@dataclass(frozen=True)
class ThresholdRule:
    """Evaluates codebooks in which level 0 continues and levels 1, 2, ... end and fall in power.

    `size` is the number of nodes, in the gain and in progress.
    """

    law: Law
    combining: Combining
    size: int

    def __call__(self, rate: float, powers: Floats, ends: Bools) -> "RuleEvaluation":
        if not np.array_equal(ends, paper_ends(*powers.shape)):
            raise ValueError("the paper's rule needs the paper's ending pattern")
        return RuleEvaluation(self, rate, powers)


class _Arrivals(NamedTuple):
    """The packets that reach an attempt."""

    deficit: Floats
    weight: Floats
    decoded: float


class _Retry(NamedTuple):
    """What the backward pass needs to know of the packets that get symbol 0 and do not decode.

    Attributes:
        fails: (node,) their probability.
        gain: (node, point) their gains.
        basis, norm: (next node, node × point) and (node × point,): the projection, if any.
    """

    fails: Floats
    gain: Floats
    basis: Floats | None = None
    norm: Floats | None = None


class RuleEvaluation:
    """The paper's receiver on one codebook."""

    def __init__(self, rule: ThresholdRule, rate: float, powers: Floats) -> None:
        self._law, self._combining, self._size = rule.law, rule.combining, rule.size
        self._theta, self._powers = required_snr(rate), powers
        self._thresholds = np.full((len(powers), powers.shape[1] + 1), np.inf)
        self._thresholds[:, :-1] = decoding_thresholds(powers, rate)
        self._arrivals = [_Arrivals(np.ones(1), np.ones(1), 0.0)]
        self._retries: list[_Retry] = []
        for attempt in range(len(powers) - 1):
            self._advance(attempt)
        self.totals = Totals(*np.sum(list(map(self._tally, range(len(powers)))), 0).tolist())

    def _decisive(self, attempt: int) -> int:
        """The level whose threshold decides whether this attempt decodes."""
        return 0 if self._thresholds[attempt, 0] < self._thresholds[attempt, 1] else 1

    def _tally(self, attempt: int) -> tuple[float, float, float]:
        """What one attempt adds to the `Totals`."""
        (deficit, weight, decoded), row = self._arrivals[attempt], self._powers[attempt]
        above = weight @ self._law.sf(deficit[:, None] * self._thresholds[attempt])
        undecoded = weight.sum()
        energy = (undecoded - above[1]) * row[0] + (above[1:-1] - above[2:]) @ row[1:]
        return above[self._decisive(attempt)], energy + decoded * row[-1], undecoded + decoded

    def _advance(self, attempt: int) -> None:
        """Follow the packets that get symbol 0."""
        law, combining, theta = self._law, self._combining, self._theta
        (deficit, weight, decoded), row = self._arrivals[attempt], self._powers[attempt]
        below = law.cdf(deficit[:, None] * self._thresholds[attempt, :2])
        fails = below[:, self._decisive(attempt)]
        decoded = float(weight @ (below[:, 1] - fails)) + decoded * (len(row) == 1)
        points, weights = _quadrature(self._size)
        retry = _Retry(fails, law.ppf(fails[:, None] * points))
        weight = weight * fails
        if combining.accumulates != "nothing" and row[0]:
            left = combining.absorb(deficit[:, None], retry.gain * row[0], theta)
            deficit = left.clip(LEAST_DEFICIT, 1).ravel()
            weight = (weight[:, None] * weights).ravel()
            if attempt:
                nodes, barycentric, _ = _chebyshev(self._size)
                basis = combining.progress(deficit, theta) - nodes[:, None]
                basis += 1e-100
                np.reciprocal(basis, out=basis)
                norm = barycentric @ basis
                retry = _Retry(fails, retry.gain, basis, norm)
                deficit, weight = combining.deficit(nodes, theta), basis @ (weight / norm)
                weight *= barycentric
        self._retries.append(retry)
        self._arrivals.append(_Arrivals(deficit, weight, decoded))

    @cached_property
    def jacobian(self) -> Floats:
        """The derivatives of the three totals, by the rate and each power.

        Going backwards, `value` holds the totals still to come from each node, and `slope` their
        derivative by what the packet lacks: nats under INR, and otherwise SNR.
        """
        theta, logarithmic = self._theta, self._combining.accumulates == "information"
        need = math.log1p(theta) if logarithmic else theta  # what a new packet lacks
        by_power, by_need = np.zeros((3, *self._powers.shape)), np.zeros(3)
        value = slope = np.zeros((3, 1))
        once_decoded = np.zeros(3)
        for attempt in reversed(range(len(self._powers))):
            (deficit, weight, decoded), row = self._arrivals[attempt], self._powers[attempt]
            decisive, gains = self._decisive(attempt), deficit[:, None] * self._thresholds[attempt]
            above = self._law.sf(gains)
            # The value is linear in `above`, with these (total, node, threshold) coefficients.
            worth = np.zeros((3, *above.shape))
            worth[0, :, decisive] = 1
            worth[1, :, 1:-1] = row[1:] - row[:-1]
            worth[:, :, decisive] += once_decoded[:, None]
            worth[:, :, 1] -= once_decoded[:, None]
            here = (worth * above).sum(axis=2) + np.array([[0], [row[0]], [1]])
            carried = np.zeros_like(here)
            if attempt < len(self._retries):
                retry = self._retries[attempt]
                if retry.basis is not None:  # The next attempt's nodes move with the rate.
                    nodes, _, derivative = _chebyshev(self._size)
                    smooth = value @ derivative.T / -need
                    by_need += (slope - smooth) @ (self._arrivals[attempt + 1].weight * (1 - nodes))
                    slope = smooth
                mean, mean_slope, by_fails, by_first = self._retried(retry, row[0], value, slope)
                here += retry.fails * mean
                carried = retry.fails * mean_slope
                worth[:, :, decisive] -= by_fails
                by_power[:, attempt, 0] = by_first @ (weight * retry.fails)

            by_log_power = worth * log_density(self._law, gains)
            by_power[:, attempt] += (weight @ by_log_power)[:, :-1] / np.maximum(row, 1e-300)
            above[:, 0] = 1  # so that the differences are each level's probability
            by_power[1, attempt] += weight @ (above[:, :-1] - above[:, 1:])
            by_power[1, attempt, -1] += decoded
            value = here
            slope = carried - by_log_power.sum(axis=2) * (1 / (theta * deficit) + logarithmic)
            once_decoded = np.array([0, row[-1], 1]) + once_decoded * (len(row) == 1)
        by_rate = (by_need + slope[:, 0]) * math.log(2) * (1 if logarithmic else 1 + theta)
        return np.column_stack([by_rate, by_power.reshape(3, -1)])

    def _retried(
        self, retry: _Retry, power: float, value: Floats, slope: Floats
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Average the next attempt's `value` and `slope` over the gains that fail.

        Returns:
            By (total, node): those two means, the derivative of ``fails * mean`` by `fails`, and
            that of the mean by level 0's `power`.
        """
        if self._combining.accumulates == "nothing":
            return value, slope, value, np.zeros_like(value)
        (points, weights), gain = _quadrature(self._size), retry.gain
        both = np.concatenate([value, slope])
        if retry.basis is not None and retry.norm is not None:
            both = (both * _chebyshev(self._size)[1]) @ retry.basis / retry.norm
        both = np.broadcast_to(both.reshape(6, len(gain), -1), (6, *gain.shape))
        by_snr = -both[3:]
        if self._combining.accumulates == "information":
            by_snr /= 1 + gain * power
        by_log_fails = (gain - self._law.ppf(retry.fails[:, None] * points * (1 - 1e-7))) / 1e-7
        means = both @ weights
        by_fails = means[:3] + power * (by_snr * by_log_fails) @ weights
        return means[:3], means[3:], by_fails, (by_snr * gain) @ weights
