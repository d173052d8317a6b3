"""CMA-ES, with a Lagrange multiplier for the power budget and one for the cap on loss."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from harq_gym._types import Floats
from harq_gym.baselines.search.parameters import Parameter, Space, Values
from harq_gym.baselines.search.tally import Limits, Tally

#: How many are played together in each generation.
CANDIDATES = 16
# Each pair is for power, and then for loss. Duty cycling turns any excess of power into the same
# loss of throughput, so the multiplier of power is at most 1.
_FIRST_MULTIPLIERS = np.array([0.4, 0.2])
_LARGEST_MULTIPLIERS = np.array([1.0, 4.0])
_PENALTY_CURVATURES = np.array([1.0, 0.15])
#: The share of the way that the multipliers move, in a generation, to those that it calls for.
_MULTIPLIER_GAIN = 0.2
#: The cost of a squared step beyond a range. Without it a parameter could drift there for ever.
_PULL = 1e-4
#: Averages are over this last share of the generations.
_RECENT = 0.2


@dataclass(frozen=True)
class Problem:
    """A rule to tune.

    Attributes:
        parameters: What may be chosen.
        play: ``play(candidates, links, seed)`` plays every candidate on the same `links` random
            links, which `seed` picks. A batch has from 1 to `CANDIDATES` candidates.
        limits: The budget and the cap.
        held: Parameters that keep a given value.
        loss_scale: Scales the first multiplier of loss, and its penalty. A low one suits a cap that
            costs little throughput, where the noise of rare losses would otherwise lead the search.
    """

    parameters: Sequence[Parameter]
    play: Callable[[Sequence[Values], int, int], Tally]
    limits: Limits
    held: Values = field(default_factory=dict)
    loss_scale: float = 1.0


def fresh_seed(rng: np.random.Generator) -> int:
    """The seed of links that have not been played yet. Every library accepts its 32 bits."""
    return int(rng.integers(2**32))


class Search:
    """The search for one rule's parameters. Each generation meets new links, so none is overfitted.

    Args:
        rng: Picks the links and the candidates.
        start: Values to begin from, in place of the parameters' own starts.
        multipliers: A first guess at them, for power and for loss.

    Attributes:
        multipliers: What the logarithms of power and of loss cost in that of throughput.
    """

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        start: Values | None = None,
        multipliers: Floats | None = None,
    ) -> None:
        from cmaes import CMA

        self.problem = problem
        self.rng = rng
        self.space = Space(problem.parameters, problem.held)
        scales = np.array([1.0, problem.loss_scale])
        self._curvatures = _PENALTY_CURVATURES * scales
        if multipliers is None:
            limits = problem.limits
            is_set = [bool(limits.budget), bool(limits.max_outage)]
            multipliers = _FIRST_MULTIPLIERS * scales * is_set
        self.multipliers = multipliers
        self.start = self.space.point(start or {})
        self._means = [self.start]
        self._covariances: list[Floats] = []
        if self.start.size:
            self._optimiser = CMA(
                self.start.copy(), 1.0, seed=fresh_seed(rng), population_size=CANDIDATES
            )

    @property
    def centre(self) -> Floats:
        """The search's mean point, averaged over its latest generations to remove their noise."""
        return np.clip(_recent_mean(self._means), self.space.low, self.space.high)

    @property
    def best(self) -> dict[str, Any]:
        """The candidate at the `centre`."""
        return self.space.values(self.centre)

    @property
    def directions(self) -> Floats:
        """A row for each limit that responds: the move that raises power, or loss, most cheaply.

        That is the covariance of the latest candidates with their power or loss, because CMA-ES
        spreads them widest where a move costs least. A row is about as long as that spread.
        """
        if not self._covariances:
            return np.zeros((0, self.start.size))
        directions: Floats = _recent_mean(self._covariances) * ~self.space.integer
        return np.asarray(directions[directions.any(axis=1)])

    levers = directions  # its released name

    def play(self, points: Sequence[Floats] | Floats, links: int) -> Tally:
        """Play the candidates at `points` on new links."""
        candidates = [self.space.values(point) for point in points]
        return self.problem.play(candidates, links, fresh_seed(self.rng))

    def advance(self, generations: int, links: int) -> None:
        """Run some generations, each on `links` links."""
        for _ in range(generations if self.start.size else 0):
            points = np.array([self._optimiser.ask() for _ in range(CANDIDATES)])
            logs = self.problem.limits.logarithms(self.play(points, links))
            merits, called_for = self._lagrangian(logs)
            beyond = points - np.clip(points, self.space.low, self.space.high)
            merits -= _PULL * np.sum(beyond**2, axis=1)
            self._optimiser.tell(list(zip(points, -merits, strict=True)))
            better = np.argsort(-merits)[: CANDIDATES // 2]
            change = called_for[better].mean(axis=0) - self.multipliers
            self.multipliers = self.multipliers + _MULTIPLIER_GAIN * change
            self._means.append(self._optimiser.mean.copy())
            self._covariances.append(_standardised(logs[:, 1:]).T @ (points - beyond) / CANDIDATES)

    def merits(self, tally: Tally) -> Floats:
        """The log throughput that each candidate would have if it kept to the limits exactly."""
        return self._lagrangian(self.problem.limits.logarithms(tally))[0]

    def _lagrangian(self, logs: Floats) -> tuple[Floats, Floats]:
        """Each candidate's augmented Lagrangian, and the multipliers that it calls for."""
        excess = logs[:, 1:]
        called = np.clip(self.multipliers + self._curvatures * excess, 0, _LARGEST_MULTIPLIERS)
        penalties = called * excess - (called - self.multipliers) ** 2 / (2 * self._curvatures)
        return logs[:, 0] - penalties.sum(axis=1), called


def _recent_mean(history: Sequence[Floats]) -> Floats:
    return np.asarray(np.mean(history[-1 - int(_RECENT * len(history)) :], axis=0))


def _standardised(columns: Floats) -> Floats:
    """Each column with mean 0 and deviation 1, or all zeros if only rounding varies it."""
    deviations = columns.std(axis=0)
    rounding = 1e-9
    return np.asarray(
        (columns - columns.mean(axis=0)) / np.where(deviations > rounding, deviations, np.inf)
    )
