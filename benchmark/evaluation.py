"""Score any policy by simulation."""

from __future__ import annotations

import math
import warnings
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

import numpy as np

from harq_gym import _checks, limits
from harq_gym._types import Floats
from harq_gym.benchmark._policy_fit import fit
from harq_gym.core.intervals import coherence_slots, drifts, outage_interval, ratio_interval
from harq_gym.core.policy import Policy
from harq_gym.core.rollout import Sums, memory_slots, stretches
from harq_gym.core.score import feasible_throughput
from harq_gym.envs.feedback.task import Task

METRICS = ("feasible_throughput", "throughput", "power", "outage", "delay")
Verdict = Literal["met", "missed", "undecided"]
#: Long enough for an outer loop to settle, and for a ladder of 40 rungs to forget its start.
LEAST_WARMUP = 1000


@dataclass(frozen=True)
class Evaluation:
    """Long-term means of a policy.

    Attributes:
        feasible_throughput: The throughput that is left once pauses bring the power within the
            budget, or 0 if the cap on outage is missed. Rank policies by this.
        throughput: Bits per channel use.
        power: Mean linear power.
        outage: The share of packets that are lost.
        delay: The mean number of slots that a packet takes.
        intervals: For each of those five, its (low, high) confidence interval.
        slots, packets: How many were counted.
        warmup: The slots that each link played before that.
        max_outage: The task's cap on outage, if it has one.
        cap_verdict: ``"met"`` if the whole outage interval is within the cap, ``"missed"`` if all
            of it is above, ``"undecided"`` if it takes more packets to tell, and None with no cap.
    """

    feasible_throughput: float
    throughput: float
    power: float
    outage: float
    delay: float
    budget: float
    slots: int
    confidence: float
    intervals: dict[str, tuple[float, float]] = field(hash=False)
    packets: int | None = None
    warmup: int = 0
    max_outage: float | None = None
    cap_verdict: Verdict | None = None

    def to_dict(self) -> dict[str, Any]:
        """The figures as JSON values."""
        return {
            **asdict(self),
            "intervals": {key: list(pair) for key, pair in self.intervals.items()},
        }


def evaluate(
    policy: Policy,
    env_id: str | None = None,
    env_kwargs: dict[str, Any] | None = None,
    seed: int = 1,
    *,
    slots: int = 4_000_000,
    links: int | None = None,
    confidence: float = 0.95,
    deterministic: bool = True,
    warmup: int | None = None,
) -> Evaluation:
    """Play `policy` on independent links, and return its scores with confidence intervals.

    Policies that are given the same `seed`, `slots`, `links` and `warmup` meet the same gains.
    Evaluation has its own random stream, apart from that of an environment or a learner with the
    same seed.

    Args:
        policy: Any object with the `predict` of Stable-Baselines3, which is called on batches.
            A Stable-Baselines3 model is played behind the `VecNormalize` and `VecFrameStack` of
            its environment, and refused if another wrapper changed what it saw or did.
        env_id: The default is the policy's own task, or that of a model's environment.
        env_kwargs: The keywords of ``gym.make``. With no `env_id`, they change the policy's own.
        seed: Picks the channel.
        slots: About how many slots to count, over all links.
        links: How many links share them. Each link is one sample for the intervals.
        confidence: The intervals' level.
        deterministic: Passed to `predict`.
        warmup: Slots that each link plays first, uncounted, so that a transmitter or receiver
            with memory forgets its start. The default is 0, and on ``Protocol-v0`` at least 1,000.
            After a warm-up, there is a warning if the scores still drift.
    """
    policy, task = fit(policy, env_id, env_kwargs)
    slots = _checks.integer("slots", slots, 100)
    confidence = _checks.number("confidence", confidence, 0, 1, above=True, below=True)
    if warmup is None:
        warmup = max(LEAST_WARMUP, 25 * memory_slots(task)) if task.protocol else 0
    warmup = _checks.integer("warmup", warmup, 0)
    if links is None:  # Fewer and longer links spend less of the run on warming up.
        links = min(max(slots // max(1000, 4 * warmup), 32), 4096)
    links = _checks.integer("links", links, 2, limits.MAX_LINKS)
    seed = _checks.integer("seed", seed, 0)

    steps = math.ceil(slots / links)
    marks = [0, steps]
    if warmup:
        steps = max(steps, 4 * task.max_attempts)  # so that each stretch holds a packet
        marks = [warmup, warmup + steps // 4, warmup + steps]
    parts = stretches(policy, task, seed, "evaluation", links, marks, deterministic)
    if warmup:
        _warn_of_drift(parts[0], parts[1], warmup)
    sums = Sums(*np.sum(parts, axis=0))

    means = _means(task, sums, steps, confidence)
    return Evaluation(
        **{name: float(means[name][0]) for name in METRICS},
        budget=task.budget,
        slots=int(sums.slots.sum()),
        confidence=confidence,
        intervals={name: (float(means[name][1]), float(means[name][2])) for name in METRICS},
        packets=int(sums.packets.sum()),
        warmup=warmup,
        max_outage=task.max_outage,
        cap_verdict=_verdict(task.max_outage, *means["outage"][1:]),
    )


def _means(task: Task, sums: Sums, steps: int, confidence: float) -> dict[str, Floats]:
    """Each metric's mean, and the low and high ends of its interval."""
    ratios = {
        "throughput": (sums.bits, sums.slots),
        "power": (sums.energy, sums.slots),
        "delay": (sums.slots, sums.packets),
    }
    means = {name: ratio_interval(*pair, confidence) for name, pair in ratios.items()}
    # A ladder on the wrong rung loses packets until it has climbed back.
    burst = max(coherence_slots(task.fading, steps), memory_slots(task) / task.max_attempts)
    means["outage"] = outage_interval(sums.outages, sums.packets, burst, confidence)

    score = feasible_throughput(task, sums.throughput, sums.power, float(means["outage"][1]))
    # Within the cap the score is the lesser of two ratios, and so are the ends of its interval.
    ends, pilots = means["throughput"][1:], task.impairments.pilot_cost(task.budget)
    data_energy = sums.energy - pilots * sums.slots
    if score and data_energy.sum() > 0:
        paused = ratio_interval(sums.bits * (task.budget - pilots), data_energy, confidence)
        ends = np.minimum(ends, paused[1:])
    low, high = ends if score else (0.0, 0.0)
    means["feasible_throughput"] = np.array([score, min(low, score), max(high, score)])
    return means


def _verdict(cap: float | None, low: float, high: float) -> Verdict | None:
    if cap is None:
        return None
    if low > cap:
        return "missed"
    return "met" if high <= cap else "undecided"


def _warn_of_drift(early: Sums, late: Sums, warmup: int) -> None:
    for name, field_name in (("throughput", "bits"), ("power", "energy")):
        before, after = (getattr(part, field_name) / part.slots for part in (early, late))
        if drifts(before, after):
            warnings.warn(
                f"the policy had not settled after a warm-up of {warmup:,} slots: its {name} went "
                f"from {before.mean():.4g} to {after.mean():.4g}. Give a longer warmup",
                stacklevel=3,
            )
            return
