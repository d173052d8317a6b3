"""CMA-ES over a family's parameters, with the method of multipliers for power and outage."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from harq_gym._types import Floats
from harq_gym.baselines.feedback.fitting.drafts import Drafts, Family
from harq_gym.baselines.feedback.fitting.setting import Setting
from harq_gym.baselines.feedback.fitting.trials import Tally, Trials

CANDIDATES = 16
#: For the power budget and the cap on outage: the penalty's curvature, and the largest multiplier.
#: Duty cycling turns any excess of power into the same loss of throughput, so that one is 1.
_STIFFNESS, _LARGEST = np.array([1.0, 0.15]), np.array([1.0, 4.0])
_WIDEST_PARAMETER = 8.0
#: The generations and links of a first look at a family, and of the search that completes it.
OPENING, CLOSING = (22, 128), (40, 256)


def logarithms(setting: Setting, tally: Tally) -> Floats:
    """Rows of three logarithms: throughput, power over its budget, and outage over its cap."""
    task, cap = setting.task, setting.task.max_outage
    spent = (tally.power - setting.pilot_cost) / (task.budget - setting.pilot_cost)
    # The offset keeps a trial with no losses finite, and leaves the root at the cap.
    lost = (tally.outage / cap + 0.1) / 1.1 if cap else np.ones_like(spent)
    logs: Floats = np.log(np.maximum(np.column_stack([tally.throughput, spent, lost]), 1e-30))
    return logs


class Search:
    """The search within one family. Each generation meets new channels, so none is overfitted.

    Attributes:
        multipliers: What the logarithms of power and of outage cost in that of throughput.
    """

    def __init__(
        self,
        trials: Trials,
        family: Family,
        step: float = 0.3,
        start: Floats | None = None,
        multipliers: Floats | None = None,
    ) -> None:
        from cmaes import CMA

        self.trials, self.family = trials, family
        if multipliers is None:
            multipliers = np.array([0.4, 0.2 * bool(trials.setting.task.max_outage)])
        self.multipliers = multipliers
        self._means = [self._scan_rates() if start is None else start]
        self._optimiser = CMA(
            self._means[0].copy(), step, seed=trials.fresh_seed(), population_size=CANDIDATES
        )

    @property
    def centre(self) -> Floats:
        """The search's mean, averaged over its latest generations to remove their noise."""
        return np.asarray(np.mean(self._means[-1 - len(self._means) // 5 :], axis=0))

    @property
    def best(self) -> Drafts:
        """The candidate at the `centre`."""
        return self._build(self.centre[None])

    def advance(self, generations: int, links: int) -> None:
        """Run some generations. The effort scales both numbers."""
        for _ in range(self.trials.scaled(generations)):
            points = np.array([self._optimiser.ask() for _ in range(CANDIDATES)])
            tally = self.trials.play(self._build(points), self.trials.scaled(links))
            merits, multipliers = self._lagrangian(tally)
            # Without this pull, a parameter that has no effect would drift without end.
            merits -= 1e-3 * np.sum(np.maximum(np.abs(points) - 3, 0) ** 2, axis=1)
            self._optimiser.tell(list(zip(points, -merits, strict=True)))
            better = np.argsort(-merits)[: CANDIDATES // 2]
            self.multipliers = 0.8 * self.multipliers + 0.2 * multipliers[better].mean(axis=0)
            self._means.append(self._optimiser.mean.copy())

    def extended(self, family: Family, step: float) -> Search:
        """Go on from here in a larger family, whose first parameters are this one's."""
        start = np.pad(self.centre, (0, family.size - self.family.size))
        return Search(self.trials, family, step, start, self.multipliers)

    def merit(self, judge: Trials, links: int, seed: int) -> float:
        """The log throughput that `best` would have if it met the constraints exactly."""
        return float(self._lagrangian(judge.play(self.best, links, seed))[0][0])

    def _scan_rates(self) -> Floats:
        """The family's start, at the best of a wide range of rates."""
        points = np.zeros((CANDIDATES, self.family.size))
        points[:, 1] = np.linspace(-1, 2, CANDIDATES)
        merits, _ = self._lagrangian(self.trials.play(self._build(points), self.trials.scaled(256)))
        return np.asarray(points[np.argmax(merits - 1e-3 * np.abs(points[:, 1]))])

    def _build(self, points: Floats) -> Drafts:
        drafts = self.family.build(np.clip(points, -_WIDEST_PARAMETER, _WIDEST_PARAMETER))
        return drafts.allowed(self.trials.setting)

    def _lagrangian(self, tally: Tally) -> tuple[Floats, Floats]:
        """Each candidate's augmented Lagrangian, and the multipliers that it calls for."""
        logs = logarithms(self.trials.setting, tally)
        called = np.clip(self.multipliers + _STIFFNESS * logs[:, 1:], 0, _LARGEST)
        penalties = called * logs[:, 1:] - (called - self.multipliers) ** 2 / (2 * _STIFFNESS)
        return logs[:, 0] - penalties.sum(axis=1), called


def ranked(searches: Sequence[Search], judge: Trials, links: int) -> dict[Search, float]:
    """Each search's merit in a trial on common channels, from best to worst."""
    seed, links = judge.fresh_seed(), max(math.ceil(links * judge.effort), 128)
    merits = {search: search.merit(judge, links, seed) for search in searches}
    return dict(sorted(merits.items(), key=lambda item: -item[1]))
