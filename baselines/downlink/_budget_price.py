"""The search for the price at which the best policy spends the budget.

The feedback solvers' `best_mix` does not serve here. It shares the time between two policies, and
these are mixed slot by slot, so each must also be right in the queues that the other leads to.
Only policies from two prices that are close together are.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from scipy.optimize import brentq

from harq_gym.baselines.downlink._deadline_program import (
    TOLERANCE,
    Chain,
    DeadlineProgram,
    Response,
    Values,
)

#: The price is found to each of these relative errors in turn, until the policy meets the bound.
_PRICE_ERRORS = (3e-2, 1e-3, 1e-5)
#: The budget does not bind if it is met at a price that values it at this share of the traffic.
_NEGLIGIBLE = 1e-7
#: Where the search starts, as such a share, and the factor of its first steps.
_FIRST_GUESS, _WIDENING = 0.2, 4.0


class Mix(NamedTuple):
    """Two greedy policies, of which `low_power` is played with probability `share` in each slot.

    `throughput` and `power` leave out pauses. No policy scores more than `bound`.
    """

    high_power: Values
    low_power: Values
    share: float
    throughput: float
    power: float
    bound: float


def within_budget(program: DeadlineProgram, budget: float) -> Mix:
    """The policy with the most throughput once pauses have brought it within `budget`.

    A pause has no bits and no power. It is the best response to a price at which all play loses.
    """
    offered = program.traffic.offered
    responses: dict[float, Response] = {}

    def pauses(response: Response) -> bool:
        return response.reward < 0 < program.radio.powers[0]

    def excess(log_price: float) -> float:
        if log_price not in responses:
            responses[log_price] = program.respond(math.exp(log_price))
        response = responses[log_price]
        return -budget if pauses(response) else response.power - budget

    def bound() -> float:
        duals = (max(each.bound, 0) + each.values.price * budget for each in responses.values())
        return min(offered, *duals)

    low = high = math.log(_FIRST_GUESS * offered / budget)
    while excess(high) > 0:
        low, high = high, high + math.log(_WIDENING)
    while excess(low) <= 0 and math.exp(low) * budget > _NEGLIGIBLE * offered:
        low, high = low - math.log(_WIDENING), low
    if excess(low) <= 0:
        best = responses[low]
        return Mix(best.values, best.values, 0.0, best.throughput, best.power, bound())
    for error in _PRICE_ERRORS:
        brentq(excess, low, high, xtol=error)
        high = min(price for price in responses if excess(price) <= 0)
        low = max(price for price in responses if price < high)
        high_power = responses[low]
        low_power = responses[high]
        share = 0.0
        if not pauses(low_power):
            share = _share_on_budget(high_power.chain, low_power.chain, budget)
        throughput, power = high_power.chain.mixed(low_power.chain, share).solve()[1].tolist()
        if bound() - throughput * budget / power < 5 * TOLERANCE * bound():
            break
    return Mix(high_power.values, low_power.values, share, throughput, power, bound())


def _share_on_budget(high_power: Chain, low_power: Chain, budget: float) -> float:
    def excess(share: float) -> float:
        return float(high_power.mixed(low_power, share).solve()[1][1]) - budget

    return brentq(excess, 0, 1, xtol=1e-9)
