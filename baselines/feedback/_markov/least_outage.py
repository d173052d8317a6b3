"""The least outage that a receiver can reach. Duty cycling pays for any power."""

import math

from harq_gym._types import Ints
from harq_gym.baselines.feedback._markov.decision_process import PerSlot, beyond_cap
from harq_gym.baselines.feedback._markov.responses import BinnedReceiver

_HALVINGS = 14
_MOST_ROUNDS = 30
_TOLERANCE = 1e-5


def safest_rules(receiver: BinnedReceiver, enough: float) -> tuple[float, list[Ints]]:
    """The least that the worse of `outage` and `bit_outage` can be, and the rules that reach it.

    It stops at an outage that is low `enough`. Any blend of the two shares lies between them, so
    its least value is a bound, and by the minimax theorem the highest such bound is reached. That
    can take a mix of the two rules on either side of its blend.
    """
    least, rule, means = _least_blend(receiver, 0.0, enough)
    if means.bit_outage <= max(means.outage, enough) or not receiver.process.several_rates:
        return least, [rule]
    low, high, sides = 0.0, 1.0, {True: rule}
    for _ in range(_HALVINGS):
        weight = (low + high) / 2
        blend, rule, means = _least_blend(receiver, weight, enough)
        least = max(least, blend)
        if means.worst_outage <= max(enough, least * (1 + _TOLERANCE)):
            return means.worst_outage, [rule]
        loses_more_bits = means.bit_outage > means.outage
        sides[loses_more_bits] = rule
        low, high = (weight, high) if loses_more_bits else (low, weight)
    return least, [*sides.values()]


def _least_blend(
    receiver: BinnedReceiver, weight: float, enough: float
) -> tuple[float, Ints, PerSlot]:
    """The least share that is lost, if a packet counts as 1 - `weight` + `weight` × its bits.

    That is a ratio of two means, which Dinkelbach's iteration minimises.
    """
    ratio = enough
    found: list[tuple[float, Ints, PerSlot]] = []
    for _ in range(_MOST_ROUNDS):
        before = ratio if found else math.inf
        rule, _ = receiver.best_rule(beyond_cap(ratio, 1 - weight, weight), _TOLERANCE * ratio)
        visits = receiver.visits([rule], [1.0], _TOLERANCE * ratio)
        means = visits.means
        lost = (1 - weight) * means.lost + weight * means.lost_bits
        offered = (1 - weight) * means.packets + weight * (means.bits + means.lost_bits)
        ratio = min(lost / offered, 1.0)
        found.append((ratio, rule, means))
        if ratio <= enough or ratio > before * (1 - _TOLERANCE):
            break
        receiver.weigh(visits.distribution)
    return min(found, key=lambda each: each[0])
