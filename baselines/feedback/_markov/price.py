"""The default price of power on ``Protocol-v0``."""

import math
from dataclasses import replace
from functools import lru_cache

from harq_gym.baselines.feedback._markov.decision_process import DecisionProcess
from harq_gym.baselines.feedback._markov.discretisation import discretise
from harq_gym.baselines.feedback._markov.modes import reachable_modes
from harq_gym.baselines.feedback._markov.responses import Receiver
from harq_gym.envs.feedback.impairments import Impairments
from harq_gym.envs.feedback.task import Task
from harq_gym.phy.fading import Law

#: The default price is at least this times throughput / budget.
LEAST_ELASTICITY = 0.05
# These keep a price to about a second.
_MOST_MOVES = 2000
_MOST_SIZE = 400_000
_SWEEPS = 200


@lru_cache(maxsize=256)
def protocol_price(task: Task, law: Law) -> float:
    """The slope of the best reward against the budget, on the ideal link with iid fading.

    At a corner it is the mean of the two sides' slopes, and it is never quite 0, so that wasting
    power costs something. A protocol that is too large to solve at once gets the slope of
    log2(1 + budget).
    """
    budget = task.budget
    price = 1 / ((1 + budget) * math.log(2))
    if process := _quick_process(replace(task, impairments=Impairments(), max_outage=None), law):
        receiver = Receiver(process, budget * 0.999, task.rate, 1e-4, task.outage_penalty, _SWEEPS)
        below = receiver.optimise(None)
        receiver.budget = budget * 1.001
        above = receiver.optimise(None, known=[point for _, point in below.mix])
        throughput = sum(
            share * (point.reward + task.outage_penalty * point.totals.outage / point.totals.slots)
            for share, point in above.mix
        )
        price = max((below.price + above.price) / 2, LEAST_ELASTICITY * throughput / budget)
    return float(f"{price:.4g}")


def _quick_process(task: Task, law: Law) -> DecisionProcess | None:
    if modes := reachable_modes(task, _MOST_MOVES):
        for coarseness in (1, 2, 4, 8):
            grid = discretise(task, law, modes, None, coarseness)
            if grid.size <= _MOST_SIZE / (1 if coarseness == 8 else 4):
                return DecisionProcess(grid)
    return None
