"""From rules that share the time to one policy that draws a rule in every slot.

The two differ, since a slot played by one rule changes the states that the others meet. So the
probabilities are fitted again, on the mix's own stationary distribution.

A rule here is a table of symbols, of shape (observation,). No one way to mix them always reaches
the optimum, so `_candidates` gives several, from the simplest on.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from harq_gym._types import Floats, Ints
from harq_gym.baselines.feedback._markov.decision_process import PerSlot
from harq_gym.baselines.feedback._markov.responses import BinnedReceiver, Receiver, running
from harq_gym.baselines.feedback._solvers.budget_mix import Optimum, Prices
from harq_gym.core.score import duty_cycle

#: The relative error of a fit. It is well below that of the discretisation.
_ROUNDING = 1e-5
#: The share of slots in which a policy may switch between two rules, if switching costs.
_SWITCHING = 0.01
#: The most tables that a policy draws among.
_MOST_RULES = 3
#: The factors on the optimum's price that give a rule which spends less, and one which spends more.
_DEARER, _CHEAPER = 1.05, 0.95
#: The step of a finite difference in a share. It is far above the error of the means.
_SHARE_STEP = 1e-4


class Mix(NamedTuple):
    """Rules, the probability of each in a slot, and what they achieve.

    `score` is the throughput with duty cycling, or -1 if the cap on outage is missed.
    """

    rules: tuple[Ints, ...]
    shares: tuple[float, ...]
    means: PerSlot
    duty_cycle: float
    score: float


def playable_mix(
    receiver: BinnedReceiver, optimum: Optimum[Ints], cap: float | None, safe: Sequence[Ints]
) -> Mix:
    """The simplest policy that scores about as much as `optimum`, or else the best that is found.

    `safe` is a rule that meets `cap`, or two that meet it between them.
    """
    enough = optimum.reward * (1 - 4 * receiver.tolerance)
    tried: list[Mix] = []

    for mix in _candidates(receiver, optimum, cap, safe, enough, tried):
        if mix.score >= enough:
            return mix
        tried.append(mix)
    return max(tried, key=lambda mix: mix.score)


def _candidates(
    receiver: BinnedReceiver,
    optimum: Optimum[Ints],
    cap: float | None,
    safe: Sequence[Ints],
    enough: float,
    tried: Sequence[Mix],
) -> Iterator[Mix]:
    """Policies that may score `enough`. Each is made only once those in `tried` have not."""
    rules, shares = running(optimum)

    def prices(factor: float) -> Prices:
        return optimum.prices._replace(price=factor * optimum.price)

    # One rule will do if the budget does not bind, or if that rule all but meets it.
    for _, point in optimum.mix:
        within = point.power <= receiver.budget
        if point.policy is not None and within and point.reward >= enough:
            yield _play(receiver, [point.policy], [1.0], cap)

    # Where the optimum pauses, its rules earn no more than their power costs. At a higher price
    # the best rule is then silent, if it can be, and it may take the pause's share of the time.
    time = [share for share, point in optimum.mix if share > 0 and point.policy is not None]
    if 0 < sum(time) < 1 - _ROUNDING and len(rules) < _MOST_RULES:
        quiet = receiver.respond(prices(_DEARER), cap)
        if quiet.policy is not None and quiet.power < receiver.budget:
            guess = [*time, 1 - sum(time)]
            yield _fit_shares(receiver, [*rules, quiet.policy], guess, cap, least_duty=1.0)

    # The shares of time, as they are. That is exact for one rule with pauses, and near for rules
    # that meet much the same states.
    if 0 < len(rules) <= _MOST_RULES:
        yield _play(receiver, rules, shares, cap)

    # Fitted shares. Caps on both packets and bits can give four rules, of which one must go.
    if len(rules) > 1:
        for kept in combinations(range(len(rules)), min(len(rules), _MOST_RULES)):
            yield _fit_shares(receiver, [rules[i] for i in kept], [shares[i] for i in kept], cap)

    # Two rules may keep to different states, and lose on the way from one to the other. A draw in
    # every slot pays that too often. So stay with the rule whose state it is, and only now and
    # then draw one that leads to its own states from anywhere, as a price in its favour makes it.
    if len(rules) == 2 and all(mix.score < (1 - _SWITCHING) * enough for mix in tried):
        sides = [receiver.rule_at(prices(_DEARER), cap), receiver.rule_at(prices(_CHEAPER), cap)]
        yield _fit_shares(receiver, sides, shares, cap, receiver.staying_rule(sides, shares))

    # Every fit may have missed the cap. Pauses bring any rule within the budget, and `safe` meets
    # the cap, so these leave a policy that counts.
    for rule in (*rules, *safe):
        yield _play(receiver, [rule], [1.0], cap)
    if len(safe) > 1:
        yield _fit_shares(receiver, safe, [0.5, 0.5], cap)


def _play(
    receiver: Receiver, rules: Sequence[Ints], shares: Sequence[float], cap: float | None
) -> Mix:
    """Evaluate a draw among `rules` in every slot."""
    # Differences of these means serve as gradients, and a small cap needs small losses resolved.
    tolerance = receiver.tolerance / 50 * min(0.02, cap or 1)
    means = receiver.visits(rules, shares, tolerance).means
    duty = float(duty_cycle(means.energy, receiver.budget))
    score = means.bits * duty if means.worst_outage <= (cap or 1) else -1.0
    return Mix(tuple(rules), tuple(shares), means, duty if duty < 1 - _ROUNDING else 1.0, score)


def _fit_shares(
    receiver: Receiver,
    rules: Sequence[Ints],
    guess: Sequence[float],
    cap: float | None,
    usual: Ints | None = None,
    least_duty: float = 0.0,
) -> Mix:
    """The mix of two or three rules with the highest score, from a `guess` at its shares.

    Over the duty cycle d, from `least_duty` to 1, and the shares p, it solves

        maximise d · bits(p),    with d · energy(p) ≤ budget and outage(p) ≤ cap.

    The score itself, bits · min(1, budget / energy), has a corner at the budget, where the answer
    usually lies. With d as a variable, all is smooth. The means come from the stationary
    distribution at p, which is found by iteration, so their gradients are finite differences.

    If there is a `usual` rule, the others are drawn only now and then.
    """
    tried: dict[bytes, Mix] = {}

    def means(point: Floats) -> PerSlot:  # A point is the duty cycle, then all shares but one.
        if (key := point[1:].tobytes()) not in tried:
            # A finite difference at a bound can make the last share negative.
            shares = np.maximum([*point[1:], last_share(point)], 0)
            shares /= shares.sum()
            if usual is None:
                tried[key] = _play(receiver, rules, shares.tolist(), cap)
            else:
                rare = (_SWITCHING * shares).tolist()
                tried[key] = _play(receiver, [usual, *rules], [1 - _SWITCHING, *rare], cap)
        return tried[key].means

    def spare_power(point: Floats) -> float:
        return 1 - float(point[0]) * means(point).energy / receiver.budget

    def spare_outage(point: Floats) -> float:
        return 1 - _ROUNDING - means(point).outage / cap if cap else 1.0

    def spare_bit_outage(point: Floats) -> float:
        capped = receiver.process.several_rates
        return 1 - _ROUNDING - means(point).bit_outage / cap if cap and capped else 1.0

    def last_share(point: Floats) -> float:
        return 1 - float(point[1:].sum())

    start = np.array([1.0, *np.divide(guess[:-1], sum(guess))])
    first = means(start)
    start[0] = duty = float(duty_cycle(first.energy, receiver.budget))

    def loss(point: Floats) -> float:
        """Relative to the start, so that `ftol` is too, unless the start delivers nothing."""
        return -float(point[0]) * means(point).bits / (duty * first.bits or 1.0)

    minimize(
        loss,
        start,
        method="SLSQP",
        bounds=[(least_duty, 1), *[(0, 1)] * (len(rules) - 1)],
        constraints=[
            {"type": "ineq", "fun": spare_power},
            {"type": "ineq", "fun": spare_outage},
            {"type": "ineq", "fun": spare_bit_outage},
            {"type": "ineq", "fun": last_share},
        ],
        options={"eps": _SHARE_STEP, "ftol": _ROUNDING, "maxiter": 15},
    )
    # SLSQP can stop early, or just outside a constraint. So take the best of all that it played.
    return max(tried.values(), key=lambda mix: (mix.duty_cycle >= least_duty, mix.score))
