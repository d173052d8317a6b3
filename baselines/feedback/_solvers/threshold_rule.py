"""Exact evaluation of the paper's receiver rule (Theorem 8), by quadrature.

The packets that reach an attempt undecoded are held as weighted deficits ξ. One attempt spreads
each over a quadrature rule in the gain. Projecting back onto Chebyshev nodes in progress keeps
their number fixed, so the cost is linear in the number of attempts. One backward (adjoint) pass
over the same nodes gives the derivatives by the rate and by every power.

In one attempt, level l has the power P_l, and decodes with probability S_l = P(γ ≥ θ ξ / P_l). The
receiver asks for the cheapest level above 0 that decodes, or else for level 0. So the packet
decodes with probability S_d, where d is the stronger of levels 0 and 1. Its `Totals` to come are

    V(ξ) = (S_d, P_0 + Σ_l≥1 (P_l - P_l-1) S_l, 1) + (S_d - S_1) D + (1 - S_d) E[V'(ξ') | it fails].

V' is the next attempt's V, at the deficit ξ' that level 0 leaves. D is what is to come for a packet
that level 0 decodes, and so does not end. Both are 0 on the last attempt.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from harq_gym._types import Bools, Floats
from harq_gym.baselines.feedback._solvers.budget_mix import Totals
from harq_gym.baselines.feedback._solvers.evaluator import log_density
from harq_gym.envs.feedback.codebook import decoding_thresholds, paper_ends
from harq_gym.envs.feedback.observation import LEAST_DEFICIT
from harq_gym.phy.combining import Combining, required_snr
from harq_gym.phy.fading import Law

#: The relative step of the difference that stands in for the slope of the quantile function.
_QUANTILE_STEP = 1e-7
#: Added to each distance from a node. A point on a node then takes that node's value, not 0 / 0.
_OFF_NODE = 1e-100


@cache
def _quadrature(size: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre on (0, 1), crowded towards the ends, where quantiles are singular.

    It substitutes u = 10x³ - 15x⁴ + 6x⁵, whose slope 30x²(1 - x)² vanishes at both ends.
    """
    x, weights = np.polynomial.legendre.leggauss(size)
    x = (x + 1) / 2
    return x**3 * (10 - 15 * x + 6 * x**2), 15 * weights * (x * (1 - x)) ** 2


@cache
def _chebyshev(size: int) -> tuple[Floats, Floats, Floats]:
    """Nodes on (0, 1), their barycentric weights, and the matrix that differentiates on them.

    With nodes p_j and weights b_j, values v_j are interpolated as
    Σ_j v_j b_j / (p - p_j) / Σ_j b_j / (p - p_j). The matrix has b_j / (b_i (p_i - p_j)) off its
    diagonal, and rows that add up to 0.
    """
    angles = np.pi * (np.arange(size) + 0.5) / size
    nodes = (1 - np.cos(angles)) / 2
    barycentric = (-1.0) ** np.arange(size) * np.sin(angles)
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
    """The packets that reach an attempt.

    Attributes:
        deficit, weight: (node,) the undecoded ones. A weight may be negative after a projection.
        decoded: The probability of arriving already decoded.
    """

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
        self._law = rule.law
        self._combining = rule.combining
        self._size = rule.size
        self._theta = required_snr(rate)
        self._powers = powers
        # (attempt, level + 1) θ / P. The last is infinite, and closes the cheapest level's range.
        self._thresholds = np.full((len(powers), powers.shape[1] + 1), np.inf)
        self._thresholds[:, :-1] = decoding_thresholds(powers, rate)
        self._arrivals = [_Arrivals(np.ones(1), np.ones(1), 0.0)]
        self._retries: list[_Retry] = []
        for attempt in range(len(powers) - 1):
            self._advance(attempt)
        self.totals = Totals(*np.sum(list(map(self._tally, range(len(powers)))), 0).tolist())

    def _decisive(self, attempt: int) -> int:
        """The level whose threshold decides whether this attempt decodes: d."""
        return 0 if self._thresholds[attempt, 0] < self._thresholds[attempt, 1] else 1

    def _tally(self, attempt: int) -> tuple[float, float, float]:
        """What one attempt adds to the `Totals`."""
        deficit, weight, decoded = self._arrivals[attempt]
        row = self._powers[attempt]
        above = weight @ self._law.sf(deficit[:, None] * self._thresholds[attempt])
        undecoded = weight.sum()
        energy = (undecoded - above[1]) * row[0] + (above[1:-1] - above[2:]) @ row[1:]
        return above[self._decisive(attempt)], energy + decoded * row[-1], undecoded + decoded

    def _advance(self, attempt: int) -> None:
        """Follow the packets that get symbol 0."""
        law, combining, theta = self._law, self._combining, self._theta
        deficit, weight, decoded = self._arrivals[attempt]
        row = self._powers[attempt]
        below = law.cdf(deficit[:, None] * self._thresholds[attempt, :2])
        fails = below[:, self._decisive(attempt)]
        # A decoded packet gets the last symbol, which ends it unless that is symbol 0.
        decoded = float(weight @ (below[:, 1] - fails)) + decoded * (len(row) == 1)
        points, weights = _quadrature(self._size)
        retry = _Retry(fails, law.ppf(fails[:, None] * points))
        weight = weight * fails
        if combining.accumulates != "nothing" and row[0]:  # Otherwise the deficits stay.
            left = combining.absorb(deficit[:, None], retry.gain * row[0], theta)
            # Rounding can leave a gain just below the threshold with no deficit.
            deficit = left.clip(LEAST_DEFICIT, 1).ravel()
            weight = (weight[:, None] * weights).ravel()
            if attempt:  # The first attempt's one deficit spreads to no more than `size`.
                # Each point gives its weight to the nodes, in the shares that interpolate it.
                nodes, barycentric, _ = _chebyshev(self._size)
                basis = combining.progress(deficit, theta) - nodes[:, None]
                basis += _OFF_NODE
                np.reciprocal(basis, out=basis)
                norm = barycentric @ basis
                retry = _Retry(fails, retry.gain, basis, norm)
                deficit = combining.deficit(nodes, theta)
                weight = basis @ (weight / norm) * barycentric
        self._retries.append(retry)
        self._arrivals.append(_Arrivals(deficit, weight, decoded))

    @cached_property
    def jacobian(self) -> Floats:
        """(3, 1 + attempts × levels) the derivatives of the totals by the rate and each power.

        Let x be what a packet lacks: ln(1 + θ ξ) nats under INR, and otherwise the SNR θ ξ. Going
        backwards, `value` is V and `slope` is dV/dx, both by (total, node). A power's derivative
        is ∂V/∂P of its own attempt, summed over the packets that arrive. In terms of x no attempt
        depends on the rate, which only sets `need`, the x of a new packet.
        """
        theta = self._theta
        in_nats = self._combining.accumulates == "information"
        need = math.log1p(theta) if in_nats else theta
        by_power = np.zeros((3, *self._powers.shape))
        by_need = np.zeros(3)
        value = slope = np.zeros((3, 1))
        once_decoded = np.zeros(3)  # D
        for attempt in reversed(range(len(self._powers))):
            deficit, weight, decoded = self._arrivals[attempt]
            row = self._powers[attempt]
            decisive = self._decisive(attempt)
            gains = deficit[:, None] * self._thresholds[attempt]
            above = self._law.sf(gains)  # S, by (node, threshold)

            # ∂V/∂S, by (total, node, threshold). All of V but its last term is linear in S.
            by_above = np.zeros((3, *above.shape))
            by_above[0, :, decisive] = 1
            by_above[1, :, 1:-1] = row[1:] - row[:-1]
            by_above[:, :, decisive] += once_decoded[:, None]
            by_above[:, :, 1] -= once_decoded[:, None]
            here = (by_above * above).sum(axis=2) + np.array([[0], [row[0]], [1]])

            # The last term. It depends on S_d, and through ξ' on x and on P_0.
            carried = np.zeros_like(here)
            if attempt < len(self._retries):
                retry = self._retries[attempt]
                if retry.basis is not None:
                    # V' is then a polynomial through nodes at x = need (1 - p), which move with
                    # the rate. That counts as far as the polynomial's slope misses the true one.
                    nodes, _, derivative = _chebyshev(self._size)
                    smooth = value @ derivative.T / -need
                    by_need += (slope - smooth) @ (self._arrivals[attempt + 1].weight * (1 - nodes))
                    slope = smooth
                mean, mean_slope, by_fails, by_first = self._retried(retry, row[0], value, slope)
                here += retry.fails * mean
                carried = retry.fails * mean_slope
                by_above[:, :, decisive] -= by_fails
                by_power[:, attempt, 0] = by_first @ (weight * retry.fails)

            # A power moves its threshold: ∂S_l/∂ ln P_l = γ f(γ) there, where f is the density.
            # That is 0 for a silent level, and the floor makes its 0 / 0 a 0.
            by_log_power = by_above * log_density(self._law, gains)
            by_power[:, attempt] += (weight @ by_log_power)[:, :-1] / np.maximum(row, 1e-300)
            # A power is also paid for, as often as its level is asked for.
            above[:, 0] = 1  # so that the differences are each level's probability
            by_power[1, attempt] += weight @ (above[:, :-1] - above[:, 1:])
            by_power[1, attempt, -1] += decoded

            # Raising ln(θ ξ) moves every threshold as lowering its ln P does.
            log_deficit_by_x = 1 / (theta * deficit) + in_nats
            value = here
            slope = carried - by_log_power.sum(axis=2) * log_deficit_by_x
            once_decoded = np.array([0, row[-1], 1]) + once_decoded * (len(row) == 1)
        # `need` is R ln 2 in nats, and 2^R - 1 as an SNR.
        by_rate = (by_need + slope[:, 0]) * math.log(2) * (1 if in_nats else 1 + theta)
        return np.column_stack([by_rate, by_power.reshape(3, -1)])

    def _retried(
        self, retry: _Retry, power: float, value: Floats, slope: Floats
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Average the next attempt's `value` and `slope` over the gains that fail.

        With q = `fails`, the quadrature's points u_i stand for the gains γ_i = F⁻¹(q u_i). Each
        takes γ_i P from x, or ln(1 + γ_i P) under INR. The mean is Σ_i w_i V'_i, and so

            ∂mean/∂P = Σ_i w_i γ_i ∂V'_i/∂snr,
            ∂(q mean)/∂q = mean + P Σ_i w_i ∂γ_i/∂ln q · ∂V'_i/∂snr.

        Returns:
            By (total, node): the two means, ∂(q mean)/∂q, and ∂mean/∂P for level 0's `power`.
        """
        if self._combining.accumulates == "nothing":  # A failure leaves x as it was.
            return value, slope, value, np.zeros_like(value)
        points, weights = _quadrature(self._size)
        gain = retry.gain
        both = np.concatenate([value, slope])
        if retry.basis is not None and retry.norm is not None:  # from the nodes to the points
            both = (both * _chebyshev(self._size)[1]) @ retry.basis / retry.norm
        # (value and slope of each total, node, point). After silence a node's points are all alike.
        both = np.broadcast_to(both.reshape(6, len(gain), -1), (6, *gain.shape))
        by_snr = -both[3:]
        if self._combining.accumulates == "information":
            by_snr /= 1 + gain * power
        # A `Law` has no density. The difference looks down, since q u_i may be all but 1.
        lower_gain = self._law.ppf(retry.fails[:, None] * points * (1 - _QUANTILE_STEP))
        gain_by_log_fails = (gain - lower_gain) / _QUANTILE_STEP
        means = both @ weights
        by_fails = means[:3] + power * (by_snr * gain_by_log_fails) @ weights
        return means[:3], means[3:], by_fails, (by_snr * gain) @ weights
