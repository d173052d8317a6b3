"""The one interface through which optimisers score a codebook, whatever the receiver does.

`threshold_rule.ThresholdRule` is the paper's receiver and `best_response.BestResponse` the best
one at given prices.
"""

from typing import Protocol

from harq_gym._types import Bools, Floats
from harq_gym.baselines.feedback._solvers.budget_mix import Totals
from harq_gym.phy.fading import Law


class Evaluation(Protocol):
    """One codebook at one rate, with its receiver."""

    @property
    def totals(self) -> Totals:
        """One packet's means."""

    @property
    def jacobian(self) -> Floats:
        """(3, 1 + attempts × levels) their derivatives by the rate and then by each power.

        The receiver's rule is held fixed, but moves with the decoding thresholds.
        """


class Evaluator(Protocol):
    """A kind of receiver on a given link."""

    def __call__(self, rate: float, powers: Floats, ends: Bools) -> Evaluation:
        """Evaluate (attempt, level) tables of powers and of whether each entry ends the packet."""


def log_density(law: Law, gain: Floats) -> Floats:
    """The density of log γ at these gains, which is γ times that of γ."""
    density: Floats = (law.cdf(gain * (1 + 1e-6)) - law.cdf(gain * (1 - 1e-6))) / 2e-6
    return density
