"""Fit a trained policy to the power budget, by playing it.

Dual ascent brings the price near its optimum, but no price puts a deterministic policy exactly on
the budget. So the learner's preferences are tilted against power, by an amount that is found by
bisection on simulated links. If no tilt lands near enough, two neighbours are mixed.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from harq_gym.agents._tilt import Tilt, TiltedPolicies
from harq_gym.policy import TablePolicy
from harq_gym.rollout import rollout

_WORTH_MIXING = 2e-3
_NETWORK_SHARE = 0.1  # of the trial's slots, when each needs the network and not a table


class _Trial(NamedTuple):
    amount: float
    throughput: float
    load: float  # power / budget
    error: float  # the standard error of the load


def calibrate(policies: TiltedPolicies, seed: int, slots: int) -> tuple[Tilt, int]:
    """Return the best tilt that keeps within the budget, and the slots that finding it took."""
    trials: dict[object, _Trial] = {}
    task, used = policies.task, 0

    def play(amount: float) -> _Trial:
        nonlocal used
        policy = policies(Tilt(amount))
        key = policy.table.tobytes() if isinstance(policy, TablePolicy) else amount
        if key not in trials:
            length = slots if isinstance(policy, TablePolicy) else slots * _NETWORK_SHARE
            links = int(min(max(length // 250, 16), 4096))
            sums = rollout(policy, task, seed, "calibration", links, math.ceil(length / links))
            error = np.std(sums.energy / sums.slots) / math.sqrt(links) / task.budget
            trials[key] = _Trial(amount, sums.throughput, sums.power / task.budget, float(error))
            used += int(sums.slots.sum())
        return trials[key]

    first = play(0.0)
    if abs(first.load - 1) > first.error:
        over = first.load > 1
        near, far = 0.0, 1 / 64 if over else -1 / 64
        while abs(far) < 1e4 and (play(far).load > 1) == over:
            if not over and play(far).throughput < 0.98 * first.throughput:
                break  # More power only does harm.
            near, far = far, 4 * far
        for _ in range(10):
            if abs(play(far).load - play(near).load) < first.error:
                break
            middle = (near + far) / 2
            near, far = (middle, far) if (play(middle).load > 1) == over else (near, middle)
    return _choose(list(trials.values())), used


def _choose(trials: list[_Trial]) -> Tilt:
    within = [trial for trial in trials if trial.load <= 1 + min(2 * trial.error, 0.005)]
    if not within:  # The codebook has no level cheap enough.
        return Tilt(max(trials, key=lambda trial: trial.throughput / trial.load).amount)
    # Of two that are as good as equal, take the thriftier.
    single = max(within, key=lambda t: t.throughput / max(t.load, 1) * (1 - 0.005 * t.load))
    best, tilt = single.throughput / max(single.load, 1) * (1 + _WORTH_MIXING), Tilt(single.amount)
    ordered = sorted(trials, key=lambda trial: -trial.amount)
    for low, high in pairwise(ordered):
        if low.load < 1 < high.load:
            share = (1 - low.load) / (high.load - low.load)
            if (mixed := (1 - share) * low.throughput + share * high.throughput) > best:
                best, tilt = mixed, Tilt(low.amount, high.amount, share)
    return tilt
