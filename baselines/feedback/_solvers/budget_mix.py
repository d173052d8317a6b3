"""The best long-term reward within a power budget and a cap on outage, by column generation.

A small linear program shares the time among the deterministic policies found so far, and a pause,
which is the score's duty cycling. Its dual values are the Lagrange multiplier of the budget
(`price`), that of the cap (`loss_price`), and the average reward that a slot must earn at those
prices (`slot_price`). A dynamic program then finds the policy that earns most above that. When
none does, the mix is optimal. It holds at most two points, or three under a cap.

Where packets differ in rate, the cap also limits the share of bits that are lost. That is one
more constraint, with its own multiplier (`bit_price`), and the mix can hold one more point.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from harq_gym._types import Floats

P = TypeVar("P")
#: Relative excess power that counts as rounding.
SLACK = 1e-7
_MOST_ROUNDS = 400
_REMEMBERED = 6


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


class Prices(NamedTuple):
    """What is charged, in bits, for a unit of energy, a slot, a lost packet and a lost bit."""

    price: float
    slot_price: float
    loss_price: float = 0.0
    bit_price: float = 0.0

    def weights(self, worth: float) -> Floats:
        """The value of each of `Totals`, if a delivery is `worth` this much besides."""
        return np.array([worth + self.loss_price, -self.price, -self.slot_price])


@dataclass(frozen=True)
class OperatingPoint(Generic[P]):
    """A deterministic policy, or None for a pause, with its reward per slot and packet means.

    `excess_bits` is lost bits / cap - offered bits in a slot, where those have a cap of their own.
    """

    reward: float
    totals: Totals
    policy: P | None
    excess_bits: float = 0.0

    @property
    def power(self) -> float:
        return self.totals.power


@dataclass(frozen=True)
class Optimum(Generic[P]):
    """The best mix.

    Attributes:
        mix: Each point with its share of the time, in order of power.
        reward: The mix's reward per slot.
        bound: The reward that no mix exceeds, by Lagrangian duality.
        points: The last few points that were found, from which a similar problem can start.
    """

    mix: tuple[tuple[float, OperatingPoint[P]], ...]
    prices: Prices
    reward: float
    bound: float
    converged: bool
    points: tuple[OperatingPoint[P], ...] = ()

    @property
    def pauses(self) -> bool:
        """Whether the mix overspends while it runs, and pauses to make up for it."""
        return any(point.policy is None for _, point in self.mix)

    @property
    def low(self) -> OperatingPoint[P]:
        """The point with the least power."""
        return self.mix[0][1]

    @property
    def price(self) -> float:
        return self.prices.price

    @property
    def loss_price(self) -> float:
        return self.prices.loss_price


class _Master(Generic[P]):
    """The linear program, solved by the simplex method.

    Its rows are time, power over the budget, packets lost beyond the cap, and with `caps_bits`,
    bits lost beyond it. The first columns are the slack of each row but time, and the next is the
    pause. A column ends with its reward.
    """

    def __init__(
        self, budget: float, cap: float | None, caps_bits: bool, pause: OperatingPoint[P]
    ) -> None:
        self._budget = budget
        self._cap = cap
        self._rows = rows = 3 + caps_bits
        self._pause = rows - 1
        self._points = [pause] * rows
        self._columns = np.eye(rows, rows + 1, 1)
        self._columns[self._pause, [0, -1]] = 1, pause.reward
        self._limits = np.array([1, 1 + SLACK, 0, 0][:rows])
        self._basis = [*range(rows)]
        self._duals = np.array([pause.reward, 0, 0, 0][:rows], dtype=float)

    @property
    def prices(self) -> Prices:
        slot, power, *losses = self._duals.tolist()
        loss_prices = (max(loss, 0) / (self._cap or 1) for loss in losses)
        return Prices(max(power, 0) / self._budget, slot, *loss_prices)

    @property
    def reward(self) -> float:
        return float(self._duals[0] + self._duals[1])

    @property
    def mix(self) -> tuple[tuple[float, OperatingPoint[P]], ...]:
        shares = np.linalg.solve(self._columns[self._basis, :-1].T, self._limits)
        pairs = zip(np.maximum(shares, 0).tolist(), self._basis, strict=True)
        mix = [(share, self._points[index]) for share, index in pairs if index >= self._pause]
        return tuple(sorted(mix, key=lambda pair: pair[1].power))

    def surplus(self, point: OperatingPoint[P]) -> float:
        """What a packet of `point` earns at the present prices, above the price of its slots."""
        column = self._column(point)
        return float(column[-1] - column[:-1] @ self._duals) * point.totals.slots

    def add(self, points: Sequence[OperatingPoint[P]], tolerance: float) -> None:
        """Solve again with these points, and without older ones that have left the mix."""
        kept = sorted({*range(self._rows), *self._basis})
        self._basis = [kept.index(index) for index in self._basis]
        self._points = [*(self._points[index] for index in kept), *points]
        self._columns = columns = np.vstack([self._columns[kept], *map(self._column, points)])
        for _ in range(4 * len(columns)):
            gains = columns[:, -1] - columns[:, :-1] @ self._duals
            gains[self._basis] = 0
            entering = int(gains.argmax())
            if gains[entering] <= tolerance:
                break
            targets = np.array([self._limits, columns[entering, :-1]]).T
            shares, step = np.linalg.solve(columns[self._basis, :-1].T, targets).T.tolist()
            room = [
                max(share, 0) / move if move > 1e-13 else np.inf
                for share, move in zip(shares, step, strict=True)
            ]
            self._basis[room.index(min(room))] = entering
            self._duals = np.linalg.solve(columns[self._basis, :-1], columns[self._basis, -1])
            self._duals[[row + 1 for row in self._basis if row < self._pause]] = 0  # Slack is free.

    def _column(self, point: OperatingPoint[P]) -> Floats:
        totals = point.totals
        excess = 0 if self._cap is None else (totals.outage / self._cap - 1) / totals.slots
        uses = [1, point.power / self._budget, excess, point.excess_bits]
        return np.array([*uses[: self._rows], point.reward])


def best_mix(
    respond: Callable[[Prices], OperatingPoint[P]],
    budget: float,
    scale: float,
    *,
    max_outage: float | None = None,
    tolerance: float = 1e-9,
    known: Sequence[OperatingPoint[P]] = (),
    pause_reward: float = 0.0,
    caps_bits: bool = False,
) -> Optimum[P]:
    """Mix the policies that `respond` can return, and pauses.

    Args:
        respond: Given `Prices`, a policy with the most reward - price * energy - slot_price * slots
            - loss_price * (lost - max_outage * packets), and likewise for bits, either per packet
            or per slot.
        budget: The limit on mean power.
        scale: About the most that a slot can earn, such as the rate.
        max_outage: The limit on the share of packets that are lost.
        tolerance: The relative gap between `reward` and `bound` at which to stop.
        known: Points to start from.
        pause_reward: What a slot of a pause earns.
        caps_bits: Whether the points' `excess_bits` must be at most 0 in the mix.

    Raises:
        OutageCapError: No policy meets `max_outage`, whatever it spends.
    """
    least_price = 1e-12 * scale / budget  # Of two equal policies, prefer the cheaper.
    pause: OperatingPoint[P] = OperatingPoint(pause_reward, Totals(0, 0, 1), None)
    master = _Master(budget, max_outage, caps_bits, pause)
    new = list(known)
    recent = deque(known, maxlen=_REMEMBERED)
    for _ in range(_MOST_ROUNDS):
        if new:
            master.add(new, 1e-16 * scale)
        prices = master.prices
        reward = master.reward
        new = [respond(prices._replace(price=max(prices.price, least_price)))]
        recent += new
        surplus = master.surplus(new[0])
        rounding = 1e-15 * (scale + prices.loss_price + scale * prices.bit_price)
        if converged := surplus <= tolerance * abs(reward) + rounding:
            break
    mix = master.mix
    if max_outage is not None and all(point.totals.outage > max_outage for _, point in mix):
        safest = respond(Prices(least_price, 0.0, 1e6 * scale))
        if safest.totals.outage > max_outage:
            raise OutageCapError(max_outage, safest.totals.outage)
        master.add([safest], 0.0)
        mix = master.mix
        reward = master.reward
    return Optimum(mix, prices, reward, reward + max(surplus, 0), converged, tuple(recent))


def best_mix_at_rate(
    respond: Callable[[float, float, float], tuple[Totals, P]],
    rate: float,
    budget: float,
    *,
    max_outage: float | None = None,
    penalty: float = 0.0,
    tolerance: float = 1e-9,
    start: Prices | None = None,
    known: Sequence[OperatingPoint[P]] = (),
) -> Optimum[P]:
    """`best_mix` for throughput at one rate, less `penalty` for each lost packet.

    `respond` returns a policy's packet means and the policy. `start` is a guess at the prices,
    such as those of a similar problem.
    """

    def point(prices: Prices) -> OperatingPoint[P]:
        totals, policy = respond(prices.price, prices.slot_price, prices.loss_price)
        return OperatingPoint(
            ((rate + penalty) * totals.delivered - penalty) / totals.slots, totals, policy
        )

    if start is not None and start.price > 0:  # Policies on both sides pin the price down.
        sides = (start._replace(price=start.price * side) for side in (0.99, 1.01))
        known = [*known, *map(point, sides)]
    return best_mix(
        point,
        budget,
        rate + penalty,
        max_outage=max_outage,
        tolerance=tolerance,
        known=known,
        pause_reward=-penalty,
    )
