"""What a solver is asked, and what it hands back."""

import math
import warnings
from dataclasses import dataclass
from typing import Literal

from harq_gym.baselines.feedback._solvers.budget_mix import Totals
from harq_gym.envs.feedback.codebook import Codebook
from harq_gym.phy.combining import Combining
from harq_gym.phy.fading import Law

#: Beyond this many attempts a pass is slow, so a rough grid first finds the prices to `start` from.
MANY_ATTEMPTS = 4


class ConvergenceWarning(UserWarning):
    """An optimiser stopped early. Its result is achievable, but may not be the optimum."""


@dataclass(frozen=True)
class Problem:
    """An ideal link with iid fading.

    `rate` is None where the solver may choose it, and `max_outage`, the largest share of packets
    that may be lost, is None where there is no cap.
    """

    law: Law
    budget: float
    combining: Combining
    max_attempts: int
    levels: int
    rate: float | None = None
    peak: float = math.inf
    max_outage: float | None = None


@dataclass(frozen=True)
class Design:
    """A rate and a codebook, with what they achieve under a receiver rule.

    The rules are the paper's (the cheapest level above 0 that decodes, else 0), the outage
    scheme's (the cheapest level that decodes, else the cheapest), and the best response.
    """

    rate: float
    codebook: Codebook
    totals: Totals
    converged: bool
    rule: Literal["paper", "cheapest", "best-response"] = "paper"

    @property
    def throughput(self) -> float:
        """Bits per channel use."""
        return self.totals.throughput(self.rate)


def warn_unless(converged: bool, what: str) -> None:
    """Say so if an optimiser stopped early."""
    if not converged:
        message = (
            f"the optimiser for {what} did not converge; the result may be short of the optimum"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def warn_if_slow(problem: Problem) -> None:
    """Say so before an optimisation that a user could take for a hang."""
    if problem.max_attempts > 10 or problem.max_attempts * problem.levels > 64:
        warnings.warn(
            "optimising this many attempts or levels can take from "
            "minutes to hours. An environment needs no optimiser if it is given rate, price, "
            "and powers or, on the continuous id, peak_power",
            stacklevel=1,  # One place, so that nested solvers say it once.
        )
