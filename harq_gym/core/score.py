"""The score by which policies are ranked, and which every optimum and bound is for."""

from typing import Any, TypeVar

import numpy as np

from harq_gym._types import Floats
from harq_gym.core.task import BaseTask

_Number = TypeVar("_Number", float, Floats)


def duty_cycle(power: _Number, budget: float, pilots: float = 0.0) -> _Number:
    """The share of the time for which a policy can run and stay within the budget.

    For the rest of the time the link sends no data and starts no packet. Pilots stay on, so
    a pause never frees their power for data.

    Args:
        power: The policy's mean linear power, pilots included. One number or an array.
        budget: The limit on mean power.
        pilots: What pilots add to the power of every slot. It is less than `budget`.

    >>> float(duty_cycle(20.0, budget=10.0)), float(duty_cycle(20.0, budget=10.0, pilots=7.5))
    (0.5, 0.2)
    """
    share: _Number = (budget - pilots) / (np.maximum(power, budget) - pilots)
    return share


def outage_with_pauses(task: BaseTask, power: Any, outage: Any, user: int | None = None) -> Any:
    """The loss that a cap applies to. Where traffic arrives by itself, a pause adds to it."""
    if not (task.pause_loses_packets if user is None else task.pause_loses_packets_of(user)):
        return outage
    return 1 - duty_cycle(power, task.budget, task.idle_cost) * (1 - outage)


def feasible_throughput(
    task: BaseTask, throughput: _Number, power: _Number, outage: _Number | float = 0.0
) -> _Number:
    """Throughput times `duty_cycle`, or 0 if `outage` is above the task's ``max_outage``.

    Args:
        task: Gives the budget, the pilots and the cap. Caps on single users are not checked.
        throughput: Bits per channel use. One number, or an array with one for each policy.
        power: Mean linear power, pilots included.
        outage: The greater of the shares of packets and of bits that are lost while the link
            runs. The low end of a confidence interval rejects only a proven miss, and the high
            end accepts only a proven success.
    """
    share = duty_cycle(power, task.budget, task.idle_cost)
    outage = outage_with_pauses(task, power, outage)
    score: _Number = throughput * share * (task.max_outage is None or outage <= task.max_outage)
    return score
