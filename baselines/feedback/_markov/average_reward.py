"""Relative value iteration and stationary distributions.

No policy moves the gain, so a term that depends on the gain alone changes no decision. Values are
therefore kept relative to node 0 in each cell. They converge as fast as the transmitter forgets
its state, however slowly the channel fades.

For the values, the transmitter is taken to be reset once in a million slots. That gives every
protocol one average reward, that of its start, even if some of its states cannot be left.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from harq_gym._types import Floats
from harq_gym.baselines.feedback._markov.decision_process import DecisionProcess, PerSlot

_RESET = 1e-6
#: The share of each update that is applied. Less than all of it, so that periodic chains settle.
_DAMPING = 0.8
_MEMORY = 8


class Evaluated(NamedTuple):
    """The result of value iteration.

    Attributes:
        values: (nodes, cells) relative values.
        action_values: By (symbol, piece).
        most: The average reward is at most this, whether or not the iteration converged.
    """

    values: Floats
    action_values: Floats
    most: float


class Visits(NamedTuple):
    """Where a policy spends its time, by (node, cell), and what it achieves."""

    distribution: Floats
    means: PerSlot
    converged: bool


class _Anderson:
    """Anderson acceleration: extrapolate from the latest steps of a fixed-point iteration."""

    def __init__(self, weights: Floats, shape: tuple[int, int]) -> None:
        self._weights = weights
        self._moves, self._changes = np.zeros((2, _MEMORY, shape[0] * shape[1]))
        self._gram = np.zeros((_MEMORY, _MEMORY))
        self._last: tuple[Floats, Floats] | None = None
        self._count = 0

    def step(self, point: Floats, update: Floats) -> Floats:
        """The next point, given that plain iteration would add `update` to `point`."""
        plain, residual = point + _DAMPING * update, (update * self._weights).ravel()
        last, self._last = self._last, (plain, residual)
        if last is None or residual @ residual > 4 * (last[1] @ last[1]):
            self._count = 0  # The earlier steps no longer describe the map.
            return plain
        row, self._count = self._count % _MEMORY, self._count + 1
        used = min(self._count, _MEMORY)
        self._moves[row], self._changes[row] = (plain - last[0]).ravel(), residual - last[1]
        changes = self._changes[:used]
        self._gram[row, :used] = self._gram[:used, row] = changes @ changes[row]
        gram = self._gram[:used, :used]
        ridge = np.diag(1e-10 * gram.diagonal() + 1e-18 * (residual @ residual) + 1e-300)
        mixture = np.linalg.solve(gram + ridge, changes @ residual)
        extrapolated: Floats = plain - (mixture @ self._moves[:used]).reshape(point.shape)
        return extrapolated


def best_of(action_values: Floats) -> Floats:
    """The value of each piece to a receiver that tells all pieces apart."""
    best: Floats = action_values.max(axis=0)
    return best


def iterate_values(
    process: DecisionProcess,
    worth: PerSlot,
    values: Floats,
    tolerance: float,
    sweeps: int,
    choose: Callable[[Floats], Floats] = best_of,
    patience: float = np.inf,
) -> Evaluated:
    """Iterate from `values` until the average reward is known to within `tolerance`.

    `choose` turns action values into the value of each piece. A choice that is not the best for
    every piece can cycle, so the iteration also stops after `patience` sweeps with no progress.
    """
    rewards, accelerator = process.rewards(worth), _Anderson(np.sqrt(process.mass), process.shape)
    best, least_span, progressed = None, np.inf, 0
    for sweep in range(sweeps):
        action_values = process.action_values(rewards, (1 - _RESET) * values)
        change = process.state_values(choose(action_values)) - values
        # Every policy sees the same distribution of gains, so Odoni's bounds hold cell by cell.
        most, least = change.max(axis=0) @ process.mass, change.min(axis=0) @ process.mass
        if most - least < 0.98 * least_span:
            progressed = sweep
        if most - least < least_span:
            least_span = most - least
            best = Evaluated(values, action_values, float(most))
        if least_span <= tolerance or sweep - progressed >= patience:
            break
        values = accelerator.step(values, change - change[0])
    assert best is not None
    return best


def visits_of(process: DecisionProcess, policy: Floats, tolerance: float, sweeps: int) -> Visits:
    """The long-term behaviour of a policy, given as probabilities by (symbol, piece)."""
    distribution = process.start()
    accelerator = _Anderson(1 / np.sqrt(process.mass), process.shape)
    for _ in range(sweeps):
        change = process.advance(process.flows(distribution, policy)) - distribution
        converged = bool(np.abs(change).sum() <= tolerance)
        if converged:
            break
        distribution = accelerator.step(distribution, change)
    distribution = np.maximum(distribution, 0)
    return Visits(distribution, process.means(process.flows(distribution, policy)), converged)
