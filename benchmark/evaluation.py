"""Score any policy by simulation."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from harq_gym import _checks, limits
from harq_gym.benchmark._intervals import coherence_slots, outage_interval, ratio_interval
from harq_gym.benchmark._policy_fit import fit
from harq_gym.policy import Policy
from harq_gym.rollout import rollout

METRICS = ("feasible_throughput", "throughput", "power", "outage", "delay")


@dataclass(frozen=True)
class Evaluation:
    """Long-term means of a policy.

    Attributes:
        feasible_throughput: throughput × min(1, budget / power). Rank policies by this.
        throughput: Bits per channel use.
        power: Mean linear power.
        outage: The share of packets that are lost.
        delay: The mean number of slots that a packet takes.
        intervals: For each of those five, its (low, high) confidence interval.
        slots: The number of slots that were counted.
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
) -> Evaluation:
    """Play `policy` on independent links, and return its scores with confidence intervals.

    Policies that are given the same `seed`, `slots` and `links` meet the same gains. Evaluation
    has its own random stream, apart from that of an environment or a learner with the same seed.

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
    """
    policy, task = fit(policy, env_id, env_kwargs)
    slots = _checks.integer("slots", slots, 100)
    confidence = _checks.number("confidence", confidence, 0, 1, above=True, below=True)
    if links is None:
        links = min(max(slots // 1000, 32), 4096)
    links = _checks.integer("links", links, 2, limits.MAX_LINKS)
    seed = _checks.integer("seed", seed, 0)

    steps = math.ceil(slots / links)
    sums = rollout(policy, task, seed, "evaluation", links, steps, deterministic)
    ratios = {
        "throughput": (sums.bits, sums.slots),
        "power": (sums.energy, sums.slots),
        "delay": (sums.slots, sums.packets),
    }
    means = {name: ratio_interval(*pair, confidence) for name, pair in ratios.items()}
    burst = coherence_slots(task.fading, steps)
    means["outage"] = outage_interval(sums.outages, sums.packets, burst, confidence)
    # Feasible throughput is the lesser of two ratios, and so are the ends of its interval.
    means["feasible_throughput"] = means["throughput"]
    if sums.energy.any():
        duty_cycled = ratio_interval(sums.bits * task.budget, sums.energy, confidence)
        means["feasible_throughput"] = np.minimum(means["throughput"], duty_cycled)
    return Evaluation(
        **{name: float(means[name][0]) for name in METRICS},
        budget=task.budget,
        slots=int(sums.slots.sum()),
        confidence=confidence,
        intervals={name: (float(means[name][1]), float(means[name][2])) for name in METRICS},
    )
