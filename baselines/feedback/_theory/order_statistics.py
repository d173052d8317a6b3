"""Proposition 11: weighted sums of the order statistics of independent exponentials.

Read the variables as lifetimes. While l of them are alive, the sum grows at the speed
w_1 + … + w_l, and the next death comes after an exponential time. So the sum is a chain of
exponential stages, one for each set of survivors. That takes 2^m states in place of the paper's
m! orders, and never divides by a difference of coefficients as its partial fractions do.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from harq_gym._types import Floats

#: The most variables. Time grows eightfold with each one.
MAX_TERMS = 8


@dataclass(frozen=True)
class _Side:
    """The distribution of the sum on one side of zero, as the time to reach state 0 of a chain.

    A state is a bit mask of survivors. `entry[s]` is the distribution of the starting state for
    the part of the sum that is still to come from s. Its total is the chance of this side.
    """

    generator: Floats
    entry: Floats


def weighted_sum_cdf(value: float, weights: Floats, means: Floats) -> float:
    """Pr[w_1 X_(1) + … + w_m X_(m) ≤ value], where X_(1) is the largest."""
    positive, negative = _sides(weights, means)
    if value >= 0:
        reached = positive.entry[-1] @ _transitions(positive.generator * value, len(means))[:, 0]
        return min(float(negative.entry[-1].sum() + reached), 1.0)
    pending = negative.entry[-1] @ _transitions(negative.generator * -value, len(means))[:, 1:]
    return min(float(pending.sum()), 1.0)


def sum_cdf(value: float, means: Floats) -> float:
    """Pr[X_1 + … + X_m ≤ value] for value ≥ 0. Without ranks, m + 1 states are enough."""
    rates = value / means
    generator = np.diag(np.append(0, -rates)) + np.diag(rates, -1)
    return min(float(_transitions(generator, len(means))[-1, 0]), 1.0)


def _sides(weights: Floats, means: Floats) -> tuple[_Side, _Side]:
    size = 2 ** len(means)
    positive, negative = (_Side(np.zeros((size, size)), np.zeros((size, size))) for _ in range(2))
    positive.entry[0, 0] = 1
    speeds, bits = np.cumsum(weights), 1 << np.arange(len(means))
    speeds[np.abs(speeds) < 1e-100] = 0  # Their stages' rates would overflow.
    for state in range(1, size):
        alive = (state & bits) > 0
        hazards, speed = 1 / means[alive], speeds[alive.sum() - 1]
        for side in (positive, negative):
            side.entry[state] = hazards / hazards.sum() @ side.entry[state - bits[alive]]
        if speed > 0:
            _add_stage(state, hazards.sum() / speed, positive, negative)
        elif speed < 0:
            _add_stage(state, hazards.sum() / -speed, negative, positive)
    return positive, negative


def _add_stage(state: int, rate: float, own: _Side, other: _Side) -> None:
    """Add an exponential stage on the side `own` to what follows `state`.

    Where the rest lies on the other side, the two race. Exponentials have no memory, so whichever
    lasts longer keeps its form.
    """
    onward = own.entry[state].copy()
    if other.entry[state].any():
        system = np.eye(len(onward)) - other.generator / rate
        left = solve_triangular(system, other.entry[state], lower=True, trans="T")
        onward[0] += left[0]
        other.entry[state] = np.append(0, left[1:])
    own.entry[state] = 0
    own.entry[state, state] = onward.sum()
    if onward.any():
        own.generator[state] = rate * (onward / onward.sum())
        own.generator[state, state] = -rate


def _transitions(generator: Floats, stages: int) -> Floats:
    """The exponential of a triangular generator, accurate in every entry however small.

    SciPy's `expm` cancels digits on a triangular matrix with nearly equal diagonal entries. After
    a shift, this series and its squarings add non-negative terms only. `stages` is the length of
    the chain's longest path.
    """
    diagonal = np.diag(generator)
    squarings = max(0, math.frexp(-diagonal.min())[1] + 1)
    identity = np.eye(len(generator))
    shifted = np.ldexp(generator, -squarings) + identity / 2
    result = identity
    for order in range(stages + 16, 0, -1):
        result = identity + shifted @ result / order
    result = result * math.exp(-0.5)
    for remaining in reversed(range(squarings)):
        result = result @ result
        np.fill_diagonal(result, np.exp(np.ldexp(diagonal, -remaining)))
    return result
