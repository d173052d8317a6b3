"""The variables in which a codebook is optimised."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from harq_gym import limits
from harq_gym._types import Floats, Ints
from harq_gym.baselines.feedback._solvers.problem import Problem

_SPAN = 25.0  # of each logarithmic variable, either way


class Start(NamedTuple):
    """A rate, and (attempt, level) powers."""

    rate: float
    powers: Floats


class Axes(Protocol):
    """An optimiser's variables: the rate, and then each power, relative to a start."""

    origin: Floats
    bounds: list[tuple[float, float]]

    def rate(self, x: Floats) -> float:
        """The rate at `x`."""

    def point(self, x: Floats) -> Start:
        """The rate and powers at `x`."""

    def pull_back(self, x: Floats, gradient: Floats) -> Floats:
        """Turn rows of derivatives by the rate and by `point`'s powers into derivatives by `x`."""


class AmplitudeAxes:
    """For any ending pattern. Each power is the square of its variable, so it can reach silence.

    Under a cap on outage, powers spread over decades, and each has its own unit.
    """

    def __init__(self, problem: Problem, start: Start) -> None:
        powers = np.minimum(start.powers, problem.peak)
        self._rate, self._peak = start.rate, problem.peak
        self._unit = np.full(powers.shape, float(powers.mean()) or problem.budget)
        if problem.max_outage is not None:
            self._unit = np.maximum(powers, problem.budget)
        self.origin: Floats = np.append(0, np.sqrt(powers / self._unit))
        least, most = (math.log(limit / start.rate) for limit in (limits.MIN_RATE, limits.MAX_RATE))
        rates = (3 * max(-1.0, least), 3 * min(1.0, most)) if problem.rate is None else (0.0, 0.0)
        tops = np.sqrt(problem.peak / self._unit).clip(max=30).ravel()
        self.bounds = [rates, *((0.0, top) for top in tops.tolist())]

    def rate(self, x: Floats) -> float:
        return self._rate * math.exp(x[0] / 3)

    def point(self, x: Floats) -> Start:
        powers = self._unit * x[1:].reshape(self._unit.shape) ** 2
        return Start(self.rate(x), np.minimum(powers, self._peak))

    def pull_back(self, x: Floats, gradient: Floats) -> Floats:
        slopes: Floats = np.append(self.rate(x) / 3, 2 * self._unit.ravel() * x[1:])
        return gradient * slopes


class RuleAxes:
    """For the paper's rule, which needs its ending levels in order.

    Level 0 is often best silent, so its power is a linear variable and the rest are logarithmic.
    """

    def __init__(self, problem: Problem, start: Start, tied: bool) -> None:
        powers = np.minimum(start.powers, problem.peak)
        self._rate, self._peak = start.rate, problem.peak
        self._linear = linear = (np.arange(powers.shape[1]) == 0) & (not tied)
        highest = powers.max(axis=1, keepdims=True)
        self._unit = np.where(linear, highest, powers).clip(1e-9 * problem.budget)
        self.origin: Floats = np.append(0, np.where(linear, powers / self._unit, 0))

        headroom = problem.peak / self._unit
        lower = np.broadcast_to(np.where(linear, 0, -_SPAN), powers.shape).ravel()
        upper = np.where(linear, headroom.clip(max=100), np.log(headroom).clip(max=_SPAN)).ravel()
        least, most = (math.log(limit / start.rate) for limit in (limits.MIN_RATE, limits.MAX_RATE))
        rates = (max(-5.0, least), min(3.0, most)) if problem.rate is None else (0.0, 0.0)
        self.bounds = [rates, *zip(lower, upper, strict=True)]

    def rate(self, x: Floats) -> float:
        return self._rate * math.exp(x[0])

    def point(self, x: Floats) -> Start:
        powers, order = self._unsorted(x)
        return Start(self.rate(x), np.take_along_axis(powers, order, 1))

    def pull_back(self, x: Floats, gradient: Floats) -> Floats:
        powers, order = self._unsorted(x)
        by_power = gradient[:, 1:].reshape(len(gradient), *powers.shape, -1).sum(axis=3)
        by_power = np.take_along_axis(by_power, order.argsort(axis=1)[None], 2)
        by_power *= np.where(self._linear, self._unit, powers)
        return np.column_stack([gradient[:, 0] * self.rate(x), by_power.reshape(len(gradient), -1)])

    def _unsorted(self, x: Floats) -> tuple[Floats, Ints]:
        """The powers, and the order that puts levels 1, 2, ... from the highest down."""
        values = x[1:].reshape(self._unit.shape)
        powers = self._unit * np.where(self._linear, values.clip(0), np.exp(values))
        powers = np.minimum(powers, self._peak)
        keys = -powers
        keys[:, 0] = -np.inf
        return powers, keys.argsort(axis=1, kind="stable")
