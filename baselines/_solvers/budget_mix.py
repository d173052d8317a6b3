"""The best long-term reward within a power budget, by column generation.

Each deterministic policy is a point (mean power, mean reward), and mixing fills in the convex
hull. The line through two points has a slope, the `price` of power, and an intercept, the `rent`
that a slot must earn. A dynamic program over one packet finds the policy furthest above that
line, which replaces one of the two. When none is above, the two are the optimal mix and the
price is the Lagrange multiplier.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from harq_gym.baselines._solvers.problem import Totals

P = TypeVar("P")
#: Given (price, rent), the policy with the most reward - price * energy - rent * slots per packet.
Respond = Callable[[float, float], tuple[Totals, P]]
#: Relative excess power that counts as rounding.
SLACK = 1e-7


@dataclass(frozen=True)
class Point(Generic[P]):
    """A deterministic policy, or None for idling, and its means."""

    reward: float
    totals: Totals
    policy: P | None

    @property
    def power(self) -> float:
        return self.totals.power


@dataclass(frozen=True)
class Optimum(Generic[P]):
    """The policies on either side of the budget. `high` is None if the budget does not bind."""

    low: Point[P]
    high: Point[P] | None
    price: float
    rent: float
    reward: float
    bound: float
    converged: bool


def maximise(
    respond: Respond[P],
    rate: float,
    budget: float,
    *,
    penalty: float = 0.0,
    tolerance: float = 1e-9,
) -> Optimum[P]:
    """Maximise throughput, less `penalty` for each lost packet.

    Idling is one of the points, as it is in feasible throughput, which duty-cycles an
    overspending policy. It ends up in the mix only if the codebook has no cheap enough level.
    """

    def point(price: float, rent: float) -> Point[P]:
        totals, policy = respond(price, rent)
        return Point(((rate + penalty) * totals.delivered - penalty) / totals.slots, totals, policy)

    least_price = 1e-12 * rate / budget  # Of two equal policies, prefer the cheaper.
    low: Point[P] = Point(-penalty, Totals(0.0, 0.0, 1.0), None)
    high: Point[P] | None = None
    for _ in range(200):
        price = 0.0 if high is None else (high.reward - low.reward) / (high.power - low.power)
        rent = low.reward - price * low.power
        new = point(max(price, least_price), rent)
        surplus = (new.reward - price * new.power - rent) * new.totals.slots
        reward = rent + price * max(budget, low.power)
        converged = surplus <= tolerance * abs(reward) + 1e-15 * (rate + penalty)
        if converged:
            break
        if new.power > budget * (1 + SLACK):
            high = new
        else:
            low = new
            if high is not None and high.reward <= low.reward:
                high = None
    return Optimum(low, high, price, rent, reward, reward + max(surplus, 0), converged)
