"""What a solver is asked, and what it hands back."""

import math
import warnings
from dataclasses import dataclass
from typing import Literal, NamedTuple

from harq_gym.envs.feedback.codebook import Codebook
from harq_gym.phy.combining import Combining
from harq_gym.phy.fading import Law


class ConvergenceWarning(UserWarning):
    """An optimiser stopped early. Its result is achievable, but may not be the optimum."""


class OutageCapError(ValueError):
    """Nothing was found that loses as little as `max_outage` asks.

    Attributes:
        least: The least outage that was reached. A simulation can put it just below the cap, and
            still be unsure that the cap is met.
    """

    def __init__(self, cap: float, least: float) -> None:
        super().__init__(cap, least)
        self.cap, self.least = cap, least

    def __str__(self) -> str:
        # Enough digits to show which side of the cap it is on.
        shown = (f"{self.least:.{digits}g}" for digits in range(4, 18))
        least = next(text for text in shown if (float(text) > self.cap) == (self.least > self.cap))
        if self.least <= self.cap:
            cause = (
                f"could not be confirmed: the least outage that the search reached, {least}, is "
                "too near the cap to be sure of"
            )
        else:
            cause = f"was not met: the least outage possible is {least}, as far as the search found"
        return f"max_outage={self.cap!r} {cause}. Lower the rate, or allow more power or attempts"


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


class Totals(NamedTuple):
    """Means over one packet, from which renewal-reward theory (Theorem 1) gives the rest."""

    delivered: float
    energy: float
    slots: float

    @property
    def power(self) -> float:
        """Mean power."""
        return self.energy / self.slots

    @property
    def outage(self) -> float:
        """The share of packets that are lost."""
        return max(1 - self.delivered, 0.0)

    def throughput(self, rate: float) -> float:
        """Bits per channel use."""
        return rate * self.delivered / self.slots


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
