"""The average-reward dynamic program of one user with deadlines, iid fading and exact CSI.

A state is a `Queue` and the progress of its block toward decoding, on a grid. The gain is drawn
afresh in each slot, so it is averaged out. The reward is bits, less a price times the power.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from harq_gym._types import Floats, Ints
from harq_gym.baselines.downlink._queue_chain import (
    DECODED_SLOT,
    FAILED_SLOT,
    IDLE_SLOT,
    OUTCOMES,
    Queue,
    Traffic,
)
from harq_gym.phy.combining import Combining
from harq_gym.phy.fading import Law

#: The points of the grid of progress, between which values are interpolated.
PROGRESS_POINTS = 41
#: The cells of the integral over the gain, and the fewest beside those that the powers set.
GAIN_CELLS, _LEAST_CELLS = 256, 64
#: So many powers are all tried. A longer list is sampled, and then searched around the best.
POWERS_TRIED, _POWERS_SAMPLED = 16, 13
#: The most states, which keeps a solution to about a minute.
MOST_STATES = 32_000
#: Policy iteration stops when no step can gain more than this share of the offered bits.
TOLERANCE = 2e-5
_MOST_STEPS = 30
#: If a packet came in every slot, the queue could never shrink, and the chain might fall apart.
_MOST_LOAD = 1 - 1e-6
_STATES_AT_ONCE = 32  # so that the arrays stay in the cache


@dataclass(frozen=True)
class Radio:
    """The link: its fading and mean gain, its rising `powers`, and `theta`, the SNR to decode."""

    law: Law
    mean_gain: float
    powers: Floats
    theta: float
    combining: Combining


class Values(NamedTuple):
    """What a greedy policy needs: a price, and relative values by (outcome, queue, progress)."""

    price: float
    after: Floats


class Chain(NamedTuple):
    """A policy's transitions between states, and its mean bits and power in each."""

    transitions: sparse.csr_array
    bits: Floats
    power: Floats

    def mixed(self, other: Chain, share: float) -> Chain:
        """The chain of playing `other` with probability `share` in each slot."""
        pairs: Iterable[tuple[Any, Any]] = zip(self, other, strict=True)
        return Chain._make((1 - share) * ours + share * theirs for ours, theirs in pairs)

    def solve(self) -> tuple[Floats, Floats]:
        """Return the relative values by (state, bits or power), and the two long-term means."""
        # The value of state 0 is added to every equation, so that it comes out as the mean.
        states = len(self.bits)
        identity = _selection(np.arange(states), states)
        first = _selection(np.zeros(states, int), states)
        system = (identity - self.transitions + first).tocsc()
        values = splu(system).solve(np.column_stack([self.bits, self.power]))
        return values - values[0], values[0]


class Response(NamedTuple):
    """The best policy at one price. No policy has a mean reward above `bound`."""

    values: Values
    chain: Chain
    throughput: float
    power: float
    bound: float

    @property
    def reward(self) -> float:
        return self.throughput - self.values.price * self.power


class DeadlineProgram:
    """Finds the best policy at any price."""

    def __init__(self, traffic: Traffic, radio: Radio) -> None:
        self.traffic = traffic
        self.radio = radio
        self.queues = queues = traffic.queues(MOST_STATES)
        points = _progress_points(queues, radio.combining)
        first = np.cumsum(points) - points
        self._queue = np.repeat(np.arange(len(queues)), points)
        self._point = np.arange(points.sum()) - first[self._queue]
        self._bits = traffic.packet_size * np.array([traffic.sent(queue) for queue in queues])

        number = {queue: index for index, queue in enumerate(queues)}
        following = np.array(
            [
                [[number[traffic.following(q, o, arrival)] for q in queues] for o in OUTCOMES]
                for arrival in (False, True)
            ]
        )
        #: Whether a failed attempt leaves anything for the next.
        self._keeps = points[following[0, FAILED_SLOT]] > 1
        states = first[following, None] + np.minimum(
            np.arange(PROGRESS_POINTS), points[following, None] - 1
        )
        none, one = (_selection(row.ravel(), len(self._queue)) for row in states)
        load = min(traffic.load, _MOST_LOAD)
        #: From (outcome, queue, progress) to the next slot's state.
        self._arrivals = (1 - load) * none + load * one

        progress = np.linspace(0, 1, PROGRESS_POINTS)
        self._deficits = radio.combining.deficit(progress, radio.theta)
        self._gains, self._masses = self._gain_cells()
        self._relative = np.zeros((len(self._queue), 2))

    def respond(self, price: float) -> Response:
        """Policy iteration, from the policy of the last call."""
        for _ in range(_MOST_STEPS):
            relative = self._relative @ [1, -price]
            after = (self._arrivals @ relative).reshape(len(OUTCOMES), -1, PROGRESS_POINTS)
            values = Values(price, after)
            chain = self._chain(values)
            gains = chain.bits - price * chain.power + chain.transitions @ relative - relative
            self._relative, (throughput, power) = chain.solve()
            response = Response(values, chain, float(throughput), float(power), float(gains.max()))
            if response.bound - response.reward < TOLERANCE * self.traffic.offered:
                break
        return response

    def greedy(self, values: Values, queue: Ints, deficit: Floats, gain: Floats) -> Ints:
        """The index of the best power for each entry of three flat arrays."""
        powers = self.radio.powers
        theta = self.radio.theta
        decoding = np.searchsorted(powers, theta * deficit / np.maximum(gain, 1e-300))
        decoding = np.maximum(decoding, int(powers[0] == 0))
        failing, worth = self._best_failure(values, queue, deficit, gain, decoding)
        if powers[0] == 0:
            idle = _interpolate(values.after[IDLE_SLOT], queue, self._position(deficit))
            failing = np.where(idle >= worth, 0, failing)
            worth = np.maximum(idle, worth)
        cost = values.price * np.append(powers, np.inf)[decoding]
        decoded = self._bits[queue] + values.after[DECODED_SLOT, queue, 0] - cost
        return np.where(decoded > worth, decoding, failing)

    def _best_failure(
        self, values: Values, queue: Ints, deficit: Floats, gain: Floats, decoding: Ints
    ) -> tuple[Ints, Floats]:
        """The best of the powers that are above 0 and too weak to decode, and its value."""
        powers = self.radio.powers
        lowest = int(powers[0] == 0)
        best = np.full(len(queue), lowest)
        worth = values.after[FAILED_SLOT, queue, 0] - values.price * powers[lowest]
        worth[decoding == lowest] = -np.inf
        rows = np.flatnonzero(self._keeps[queue] & (decoding > lowest))
        queue = queue[rows]
        deficit = deficit[rows]
        gain = gain[rows]
        highest = decoding[rows] - 1

        stride = 1 if len(powers) <= POWERS_TRIED else -(-len(powers) // _POWERS_SAMPLED)
        tried = np.arange(lowest, len(powers), stride)[:, None]
        while len(rows):
            tried = np.clip(tried, lowest, highest)
            power = powers[tried]
            left = self.radio.combining.absorb(deficit, power * gain, self.radio.theta)
            value = _interpolate(values.after[FAILED_SLOT], queue, self._position(left))
            value -= values.price * power
            pick = value.argmax(axis=0), np.arange(len(rows))
            best[rows], worth[rows] = tried[pick], value[pick]
            if stride == 1:
                break
            stride = -(-stride // 2)
            tried = best[rows] + np.array([[0], [-stride], [stride]])
        return best, worth

    def _position(self, deficit: Floats) -> Floats:
        """Where a deficit lies on the grid of progress."""
        progress = self.radio.combining.progress(deficit, self.radio.theta)
        return np.clip(progress * (PROGRESS_POINTS - 1), 0, PROGRESS_POINTS - 1 - 1e-9)

    def _gain_cells(self) -> tuple[Floats, Floats]:
        """The middle gain and the probability of each cell, for each point of progress.

        A cell ends wherever one more power decodes, so that no jump falls inside it.
        """
        law = self.radio.law
        mean_gain = self.radio.mean_gain
        powers = self.radio.powers
        jumps = law.cdf(self.radio.theta * self._deficits[:, None] / powers[powers > 0] / mean_gain)
        # The other cells are narrow in both tails, where a rare choice can cost much power.
        angles = np.linspace(0, np.pi / 2, max(GAIN_CELLS - len(powers), _LEAST_CELLS))
        edges = np.sort(np.hstack([jumps, np.tile(np.sin(angles) ** 2, (PROGRESS_POINTS, 1))]))
        return mean_gain * law.ppf((edges[:, 1:] + edges[:, :-1]) / 2), np.diff(edges)

    def _chain(self, values: Values) -> Chain:
        """The chain of the greedy policy."""
        starts = range(0, len(self._queue), _STATES_AT_ONCE)
        parts = [self._play(values, slice(start, start + _STATES_AT_ONCE)) for start in starts]
        outcomes, bits, power = map(np.concatenate, zip(*parts, strict=True))
        state, outcome, point = np.nonzero(outcomes)
        column = np.ravel_multi_index((outcome, self._queue[state], point), values.after.shape)
        moves = _matrix(outcomes[state, outcome, point], state, column, values.after.size)
        return Chain(moves @ self._arrivals, bits, power)

    def _play(self, values: Values, states: slice) -> tuple[Floats, Floats, Floats]:
        """For some states: the chance of each (outcome, progress), the mean bits and the power."""
        point = self._point[states]
        theta = self.radio.theta
        gain = self._gains[point]
        mass = self._masses[point]
        queue, deficit = np.broadcast_arrays(
            self._queue[states, None], self._deficits[point, None], gain
        )[:2]
        choice = self.greedy(values, queue.ravel(), deficit.ravel(), gain.ravel())
        power = self.radio.powers[choice].reshape(gain.shape) * (self._bits[queue] > 0)
        snr = power * gain
        outcome = np.where(
            power == 0, IDLE_SLOT, np.where(snr >= theta * deficit, DECODED_SLOT, FAILED_SLOT)
        )
        left = self.radio.combining.absorb(deficit, np.where(outcome == FAILED_SLOT, snr, 0), theta)
        upper, below = np.modf(self._position(left))

        shape = (len(point), len(OUTCOMES), PROGRESS_POINTS)
        cell = np.ravel_multi_index(
            (np.arange(len(point))[:, None], outcome, below.astype(int)), shape
        ).ravel()
        chances = np.zeros(np.prod(shape))
        chances += np.bincount(cell, (mass * (1 - upper)).ravel(), len(chances))
        chances += np.bincount(cell + 1, (mass * upper).ravel(), len(chances))
        bits = self._bits[queue] * (outcome == DECODED_SLOT)
        return chances.reshape(shape), (mass * bits).sum(axis=1), (mass * power).sum(axis=1)


def too_large(traffic: Traffic, combining: Combining) -> str | None:
    """Why the program would take too long, or None if it would not."""
    if _progress_points(traffic.queues(MOST_STATES), combining).sum() <= MOST_STATES:
        return None
    return (
        f"a deadline of {traffic.deadline} slots with {traffic.max_attempts} attempts makes over "
        f"{MOST_STATES:,} states"
    )


def _progress_points(queues: list[Queue], combining: Combining) -> Ints:
    """How many states each queue has. Progress needs a failed block that is combined."""
    combines = combining.accumulates != "nothing"
    return np.array([PROGRESS_POINTS if combines and queue.held else 1 for queue in queues])


def _selection(columns: Ints, width: int) -> sparse.csr_array:
    """The matrix with a 1 in each row, at `columns`."""
    return _matrix(np.ones(len(columns)), np.arange(len(columns)), columns, width)


def _matrix(values: Floats, rows: Ints, columns: Ints, width: int) -> sparse.csr_array:
    places = rows.astype(np.int32), columns.astype(np.int32)  # Older SuperLU takes no other type.
    return sparse.csr_array((values, places), (int(rows[-1]) + 1, width))


def _interpolate(table: Floats, row: Ints, position: Floats) -> Floats:
    below = position.astype(np.intp)
    cell = row * table.shape[1] + below
    lower = table.take(cell)
    return np.asarray(lower + (position - below) * (table.take(cell + 1) - lower))
