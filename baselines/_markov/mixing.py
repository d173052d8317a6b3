"""From rules that share the time to one policy that draws a rule in every slot.

The two differ, since a slot played by one rule changes the states that the others meet. So the
probabilities are fitted again, on the mix's own stationary distribution.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from harq_gym._types import Floats, Ints
from harq_gym.baselines._markov.decision_process import PerSlot
from harq_gym.baselines._markov.responses import Receiver
from harq_gym.score import duty_cycle

#: The fit aims at this share of each limit, so that its rounding stays within them.
_AIM = 1 - 2e-5


class Mix(NamedTuple):
    """Rules, the probability of each in a slot, and what they achieve.

    `score` is the throughput with duty cycling, or -1 if the cap on outage is missed.
    """

    rules: tuple[Ints, ...]
    shares: tuple[float, ...]
    means: PerSlot
    score: float


def play(
    receiver: Receiver, rules: Sequence[Ints], shares: Sequence[float], cap: float | None
) -> Mix:
    """Evaluate a mix."""
    means = receiver.visits(rules, shares).means
    score = means.bits * float(duty_cycle(means.energy, receiver.budget))
    return Mix(tuple(rules), tuple(shares), means, score if means.outage <= (cap or 1) else -1.0)


def fit_shares(
    receiver: Receiver, rules: Sequence[Ints], guess: Sequence[float], cap: float | None
) -> Mix:
    """The mix of two or three rules with the highest score, from a `guess` at its shares."""
    tried: dict[bytes, Mix] = {}

    def means(point: Floats) -> PerSlot:  # A point is the duty cycle, then all shares but one.
        if (key := point[1:].tobytes()) not in tried:
            shares = np.maximum([*point[1:], last_share(point)], 0)
            tried[key] = play(receiver, rules, (shares / shares.sum()).tolist(), cap)
        return tried[key].means

    def spare_power(point: Floats) -> float:
        return _AIM - float(point[0]) * means(point).energy / receiver.budget

    def spare_outage(point: Floats) -> float:
        return _AIM - means(point).outage / cap if cap else 1.0

    def last_share(point: Floats) -> float:
        return 1 - float(point[1:].sum())

    start = np.array([1.0, *np.divide(guess[:-1], sum(guess))])
    first = means(start)
    start[0] = duty = float(duty_cycle(first.energy, receiver.budget))

    def loss(point: Floats) -> float:
        return -float(point[0]) * means(point).bits / (duty * first.bits or 1.0)

    minimize(
        loss,
        start,
        method="SLSQP",
        bounds=[(0, 1)] * len(start),
        constraints=[
            {"type": "ineq", "fun": spare_power},
            {"type": "ineq", "fun": spare_outage},
            {"type": "ineq", "fun": last_share},
        ],
        options={"eps": 1e-4, "ftol": 1e-5, "maxiter": 15},
    )
    # A mix just within the budget is preferred to one just over it.
    return max(
        tried.values(),
        key=lambda mix: mix.score * (1 + 1e-4 * (mix.means.energy <= receiver.budget)),
    )
