"""The receiver's best response to the prices of power, of lost packets and of lost bits."""

import math
from collections.abc import Sequence

import numpy as np

from harq_gym._types import Floats, Ints
from harq_gym.baselines.feedback._markov.average_reward import Visits, iterate_values, visits_of
from harq_gym.baselines.feedback._markov.decision_process import (
    DecisionProcess,
    PerSlot,
    beyond_cap,
)
from harq_gym.baselines.feedback._markov.observations import Observations
from harq_gym.baselines.feedback._solvers.budget_mix import (
    OperatingPoint,
    Optimum,
    Prices,
    Totals,
    best_mix,
)


def running(optimum: Optimum[Ints]) -> tuple[list[Ints], list[float]]:
    """The rules of a mix, and their shares of the time in which it is not paused."""
    pairs = [(p.policy, share) for share, p in optimum.mix if p.policy is not None and share > 0]
    total = sum(share for _, share in pairs)
    return [rule for rule, _ in pairs], [share / total for _, share in pairs]


class Receiver:
    """A receiver that knows its piece of the decision process. A rule has a symbol for each piece.

    Args:
        process: The task.
        budget: The limit on mean power.
        scale: About the most that a slot can earn.
        tolerance: The relative error in the average reward at which a search stops.
        penalty: Taken from the reward for each lost packet.
        sweeps: The most passes over the process for one response.

    Attributes:
        values: The latest relative values, from which the next response starts.
        bound: The reward that no policy exceeds, with or without pauses. It is the least value of
            the Lagrangian dual so far, and so holds while the budget and the cap stay the same.
        converged: Whether every stationary distribution so far was found.
    """

    def __init__(
        self,
        process: DecisionProcess,
        budget: float,
        scale: float,
        tolerance: float,
        penalty: float = 0.0,
        sweeps: int = 1500,
    ) -> None:
        self.process, self.budget = process, budget
        self._scale, self._penalty = scale + penalty, penalty
        self.tolerance, self._sweeps = tolerance, sweeps
        self.values = np.zeros(process.shape)
        self.bound, self.converged = math.inf, True

    def optimise(
        self,
        cap: float | None,
        guess: Prices | None = None,
        known: Sequence[OperatingPoint[Ints]] = (),
    ) -> Optimum[Ints]:
        """The best mix of rules and pauses, starting from `known` points and a `guess`."""
        if guess is not None:
            known = [*known, *self._around(guess, cap)]
        return best_mix(
            lambda prices: self.respond(prices, cap),
            self.budget,
            self._scale,
            max_outage=cap,
            tolerance=self.tolerance,
            known=[point for point in known if point.policy is not None],
            pause_reward=-self._penalty,
            caps_bits=cap is not None and self.process.several_rates,
        )

    def _around(self, guess: Prices, cap: float | None) -> list[OperatingPoint[Ints]]:
        """Responses on every side of a guess, which keep the search from far prices."""

        def respond(price: float, loss_price: float = 1.0) -> OperatingPoint[Ints]:
            factors = (price, 1.0, loss_price, loss_price)
            return self.respond(Prices(*np.multiply(guess, factors).tolist()), cap)

        if guess.loss_price or guess.bit_price:
            return [respond(1.02), respond(0.98, 1.05), respond(0.98, 0.95)]
        points = [respond(1.0)]
        if guess.price and guess.slot_price:  # The budget binds, and is met without pauses.
            over = points[0].power > self.budget
            for factor in (1.03, 1.15):
                points.append(respond(factor if over else 1 / factor))
                if (points[-1].power > self.budget) != over:
                    break
        return points

    def respond(self, prices: Prices, cap: float | None) -> OperatingPoint[Ints]:
        """The best rule at these prices, with what it achieves."""
        return self.point(self.rule_at(prices, cap), cap)

    def rule_at(self, prices: Prices, cap: float | None) -> Ints:
        """The rule with the highest average reward at these prices."""
        price, slot_price, loss_price, bit_price = prices
        earned = PerSlot(1.0, -price, 0.0, -self._penalty, 0.0)
        worth = PerSlot(*np.add(earned, beyond_cap(cap or 0.0, loss_price, bit_price)).tolist())
        reward = abs(slot_price) + price * self.budget
        tolerance = self.tolerance / 4 * (reward if reward > 1e-10 * self._scale else self._scale)
        rounding = 1e-13 * (self._scale * (1 + bit_price) + loss_price)
        rule, most = self.best_rule(worth, tolerance + rounding)
        self.bound = min(self.bound, max(most, -self._penalty) + price * self.budget)
        return rule

    def best_rule(self, worth: PerSlot, tolerance: float) -> tuple[Ints, float]:
        """The rule with the most average reward, within `tolerance`, and a bound on that."""
        found = iterate_values(self.process, worth, self.values, tolerance, self._sweeps)
        self.values = found.values
        return found.action_values.argmax(axis=0), found.most

    def point(self, rule: Ints, cap: float | None) -> OperatingPoint[Ints]:
        """A rule with what it achieves."""
        means = self.visits([rule], [1.0], self.tolerance * min(0.02, cap or 1)).means
        totals = Totals(1 - means.outage, means.energy / means.packets, 1 / means.packets)
        excess_bits = means.lost_bits / (cap or 1) - means.bits - means.lost_bits
        return OperatingPoint(means.bits - self._penalty * means.lost, totals, rule, excess_bits)

    def visits(self, rules: Sequence[Ints], shares: Sequence[float], tolerance: float) -> Visits:
        """The long-term behaviour of playing each rule with its probability in every slot."""
        symbols = np.arange(self.process.levels)[:, None]
        policy = np.zeros((len(symbols), self.process.size // len(symbols)))
        for rule, share in zip(rules, shares, strict=True):
            policy += share * (symbols == self._symbols(rule))
        visits = visits_of(self.process, policy, tolerance, 2 * self._sweeps)
        self.converged &= visits.converged
        return visits

    def distribution(self, rules: Sequence[Ints], shares: Sequence[float]) -> Floats:
        """A rough distribution of states, when each rule has its share of the time."""
        total = np.zeros(self.process.shape)
        for rule, share in zip(rules, shares, strict=True):
            total += share * self.visits([rule], [1.0], 1e-3).distribution
        return total

    def _symbols(self, rule: Ints) -> Ints:
        return rule


class BinnedReceiver(Receiver):
    """A receiver that reads the observation alone. A rule has a symbol for each observation.

    An observation hides several pieces. They count as often as they occur in the distribution
    that was last given to `weigh`.
    """

    def __init__(
        self,
        process: DecisionProcess,
        observations: Observations,
        budget: float,
        scale: float,
        tolerance: float,
    ) -> None:
        super().__init__(process, budget, scale, tolerance)
        self._observations = observations
        self.weigh(np.zeros(process.shape))

    def constant_rule(self) -> Ints:
        """The rule that always sends symbol 0."""
        return np.zeros(self._observations.count, dtype=np.int64)

    def staying_rule(self, rules: Sequence[Ints], shares: Sequence[float]) -> Ints:
        """On each observation, follow the rule that meets it most in its share of the time."""
        met = []
        for rule, share in zip(rules, shares, strict=True):
            weights = self.process.piece_probabilities(self.distribution([rule], [share]))
            met.append(self._observations.frequencies(weights))
        staying: Ints = np.choose(np.argmax(met, axis=0), rules)
        return staying

    def weigh(self, distribution: Floats) -> None:
        """Take a distribution of states, to which every state adds a little."""
        floor = 1e-7 * self.process.mass / self.process.shape[0]
        self._weights = self.process.piece_probabilities(distribution + floor)

    def best_rule(self, worth: PerSlot, tolerance: float) -> tuple[Ints, float]:
        def choose(action_values: Floats) -> Floats:
            symbols = self._symbols(self._observations.best_rule(action_values, self._weights))
            return np.take_along_axis(action_values, symbols[None], axis=0).ravel()

        found = iterate_values(
            self.process, worth, self.values, tolerance, self._sweeps, choose, patience=30
        )
        self.values = found.values
        return self._observations.best_rule(found.action_values, self._weights), math.inf

    def _symbols(self, rule: Ints) -> Ints:
        return self._observations.symbols(rule)
