"""Fit a trained policy to the power budget and the cap on outage, by playing it.

Dual ascent brings the prices near their optimum, but no price puts a deterministic policy exactly
on a constraint. So the learner's scores get a bias against power, by an amount that is found by
bisection on simulated links. If no bias lands near enough, two neighbours are mixed.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from harq_gym._storage import digest
from harq_gym.agents.learner import Policies, PowerBias
from harq_gym.core.rollout import rollout_tally
from harq_gym.core.score import duty_cycle, outage_with_pauses
from harq_gym.core.tally import Capped, Tally
from harq_gym.core.task import BaseTask

_WORTH_MIXING = 2e-3
_HARMED = 0.98  # of the first throughput, below which more power is not tried
_TIE = 0.005  # of the throughput, that a whole budget of power must gain to be preferred
_NETWORK_SHARE = 0.1  # of the trial's slots, when each needs the network and not a table
_MOST_EXCESS = 0.005  # of the budget, that sampling error can excuse


class _Trial(NamedTuple):
    """A policy's scores. The ratios are power over budget, and the highest outage over its cap."""

    bias: PowerBias
    throughput: float
    power_ratio: float
    outage_ratio: float
    power_error: float = 0.0
    outage_error: float = 0.0

    @classmethod
    def of(cls, amount: float, tally: Tally) -> "_Trial":
        task = tally.task
        sums = tally.total()
        pilots = task.idle_cost
        root = math.sqrt(len(sums.slots))
        power_ratio = (sums.power - pilots) / (task.budget - pilots)
        power_error = float(np.std(sums.energy / sums.slots)) / root / (task.budget - pilots)
        ratios = [_outage_ratio(task, capped) for capped in tally.capped()]
        outage_ratio, outage_error = max(ratios, default=(0.0, 0.0))
        return cls(
            PowerBias(amount), sums.throughput, power_ratio, outage_ratio, power_error, outage_error
        )

    @property
    def feasible_throughput(self) -> float:
        return float(self.throughput * duty_cycle(self.power_ratio, budget=1))


def _outage_ratio(task: BaseTask, capped: Capped) -> tuple[float, float]:
    """The outage over its cap, and the standard error of that."""
    sums = capped.sums
    allowed = capped.max_outage * np.maximum(sums.packets, 1)
    outage = float(outage_with_pauses(task, sums.power, sums.capped_outage, capped.user))
    ratio = outage / capped.max_outage
    # Losses that come in bursts vary more between links than a Poisson count would.
    scatter = np.sum((sums.outages - ratio * allowed) ** 2) / max(ratio, 1)
    variance = max(scatter, allowed.sum())
    # What a growing queue keeps is lost in the long run.
    ratio += (1 - outage) * capped.backlog.growth / capped.max_outage
    return ratio, math.sqrt(variance) / float(allowed.sum())


class _OutOfSlotsError(Exception):
    """Another trial would pass the limit."""


class _Trials:
    """Plays each distinct biased policy once, on the same gains."""

    def __init__(self, policies: Policies, seed: int, slots: int, limit: float) -> None:
        self._policies = policies
        self._seed = seed
        self._limit = limit
        self.played: dict[object, _Trial] = {}
        self.slots = 0
        task = policies.task
        warmup = max(task.warmup("calibration"), policies.settling_slots)
        overrun = task.overrun_slots
        if limit < math.inf:  # The slots that a rollout does not count are paid for too.
            self._links = min(max(slots // (10 * (warmup + overrun + 1)), 2), 4096)
            length = max(slots // self._links - overrun, 2 * task.packet_slots)
            self._warmup = min(warmup, length // 4)
            self._steps = length - self._warmup
        else:
            share = slots if policies.tabulated else slots * _NETWORK_SHARE
            self._links = int(min(max(share // max(250, task.episode_slots), 16), 4096))
            self._warmup = warmup
            self._steps = max(math.ceil(share / self._links), task.packet_slots, task.episode_slots)
        self._cost = self._links * (self._warmup + self._steps + overrun)

    def __call__(self, amount: float) -> _Trial:
        policy = self._policies(PowerBias(amount))
        task = self._policies.task
        table = getattr(policy, "table", None)
        key = amount if table is None else digest(table.tobytes())
        if key not in self.played:
            if self.slots + self._cost > self._limit:
                raise _OutOfSlotsError
            tally = rollout_tally(
                policy,
                task,
                self._seed,
                "calibration",
                self._links,
                self._steps,
                True,
                self._warmup,
            )
            self.played[key] = _Trial.of(amount, tally)
            self.slots += self._cost
        return self.played[key]


def calibrate(
    policies: Policies, seed: int, slots: int, limit: float = math.inf
) -> tuple[PowerBias, int]:
    """Return the best power bias that meets the constraints, and the slots that finding it took.

    Each trial plays about `slots`, and all of them together at most `limit`.
    """
    if not policies.learner.takes_bias:
        return PowerBias(), 0
    play = _Trials(policies, seed, slots, limit)
    task = policies.task
    most_excess = _MOST_EXCESS if limit == math.inf else math.inf
    with suppress(_OutOfSlotsError):
        first = play(0.0)
        _bisect(play, lambda trial: trial.power_ratio - 1, first.power_error)
        safe = _safe_outage_ratio(first)
        if _within_budget(list(play.played.values()), most_excess).outage_ratio > safe:
            _bisect(play, lambda trial: safe - trial.outage_ratio, first.outage_error)
    trials = list(play.played.values())
    if not trials:
        return PowerBias(), 0
    if not task.caps:
        return _within_budget(trials, most_excess).bias, play.slots
    best = _within_cap(trials, most_excess)
    if best.outage_ratio > 1 + 2 * trials[0].outage_error and limit == math.inf:
        lost = f"{best.outage_ratio:.3g} times a user's cap"
        if task.max_outage:
            lost = f"{best.outage_ratio * task.max_outage:.3g} of its packets"
        warnings.warn(
            f"the learned policy loses {lost}, which is over "
            f"max_outage={task.stated_caps}; train for longer, or give the task a lower rate or "
            "higher powers",
            stacklevel=5,
        )
    return best.bias, play.slots


def _bisect(play: _Trials, excess: Callable[[_Trial], float], error: float) -> None:
    """Play trials around the root of `excess`, which falls as the bias against power rises."""
    first = play(0.0)
    if abs(excess(first)) <= error:
        return
    over = excess(first) > 0
    near = 0.0
    far = 1 / 64 if over else -1 / 64
    while abs(far) < 1e4 and (excess(play(far)) > 0) == over:
        if not over and play(far).throughput < _HARMED * first.throughput:
            break  # More power only does harm.
        near = far
        far = 4 * far
    for _ in range(10):
        if abs(excess(play(far)) - excess(play(near))) < error:
            break
        middle = (near + far) / 2
        near, far = (middle, far) if (excess(play(middle)) > 0) == over else (near, middle)


def _safe_outage_ratio(trial: _Trial) -> float:
    """The measured outage ratio at which the true one is below 1 despite sampling error."""
    return max(1 - 2 * trial.outage_error, 0.5)


def _mixes(trials: list[_Trial], excess: Callable[[_Trial], float]) -> Iterator[_Trial]:
    """The mixes of two neighbouring biases at which `excess` is 0."""
    for low, high in pairwise(sorted(trials, key=lambda trial: -trial.bias.amount)):
        if excess(low) < 0 < excess(high):
            share = excess(low) / (excess(low) - excess(high))
            scores = [(1 - share) * a + share * b for a, b in zip(low[1:], high[1:], strict=True)]
            yield _Trial(PowerBias(low.bias.amount, high.bias.amount, share), *scores)


def _affordable(trials: list[_Trial], most_excess: float) -> list[_Trial]:
    return [
        trial
        for trial in trials
        if trial.power_ratio <= 1 + min(2 * trial.power_error, most_excess)
    ]


def _within_budget(trials: list[_Trial], most_excess: float) -> _Trial:
    within = _affordable(trials, most_excess)
    if not within:  # The transmitter has no level cheap enough.
        return max(trials, key=lambda trial: trial.feasible_throughput)
    # Of two that are as good as equal, take the one with less power.
    single = max(
        within, key=lambda trial: trial.feasible_throughput * (1 - _TIE * trial.power_ratio)
    )
    enough = single.feasible_throughput * (1 + _WORTH_MIXING)
    mixes = [mix for mix in _mixes(trials, lambda t: t.power_ratio - 1) if mix.throughput > enough]
    return max(mixes, key=lambda mix: mix.throughput, default=single)


def _within_cap(trials: list[_Trial], most_excess: float) -> _Trial:
    """The cap comes first: duty cycling can make up for too much power, but not for losses."""
    safe = _safe_outage_ratio(trials[0])
    options = [
        *trials,
        *_mixes(trials, lambda trial: trial.power_ratio - 1),
        *_mixes(trials, lambda trial: safe - trial.outage_ratio),
    ]
    least = min(trial.outage_ratio for trial in trials)
    highest = safe + 1e-9 if least <= safe else least + trials[0].outage_error
    reliable = [option for option in options if option.outage_ratio <= highest]
    return max(_affordable(reliable, most_excess) or reliable, key=lambda t: t.feasible_throughput)
