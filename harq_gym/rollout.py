"""Play a policy on many links, and add up whole packets."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from harq_gym._types import Floats
from harq_gym.policy import Policy, TaskPolicy
from harq_gym.task import Task
from harq_gym.vector import HarqVectorEnv

#: Each purpose has its own random stream, so one seed never serves two of them.
Purpose = Literal["evaluation", "training", "calibration", "monitoring", "tuning"]


class Sums(NamedTuple):
    """Totals for each link."""

    bits: Floats
    energy: Floats
    slots: Floats
    packets: Floats
    outages: Floats

    @property
    def throughput(self) -> float:
        return float(self.bits.sum() / self.slots.sum())

    @property
    def power(self) -> float:
        return float(self.energy.sum() / self.slots.sum())

    def feasible_throughput(self, budget: float) -> float:
        return self.throughput * budget / max(self.power, budget)


def stream_seed(seed: int, purpose: Purpose, stage: int = 0) -> int:
    """Derive the seed of one purpose. It has 32 bits, which every library accepts."""
    return int(np.random.SeedSequence([seed, *purpose.encode(), stage]).generate_state(1)[0])


def rollout(
    policy: Policy,
    task: Task,
    seed: int,
    purpose: Purpose,
    links: int,
    steps: int,
    deterministic: bool = True,
) -> Sums:
    """Count the packets that begin within `steps` slots, each to its end.

    Stopping all links at one slot would cut long packets short and favour first attempts.
    """
    env = HarqVectorEnv(task, links, max_episode_steps=None)
    observation, _ = env.reset(seed=stream_seed(seed, purpose))
    if isinstance(inner := getattr(policy, "policy", policy), TaskPolicy):
        inner.seed(seed)  # so that the score of a mixed policy is repeatable
    sums = Sums(*np.zeros((5, links)))
    state, starts = None, np.ones(links, dtype=bool)
    counting = np.ones(links, dtype=bool)
    for step in range(steps + task.max_attempts - 1):
        actions, state = policy.predict(
            observation, state=state, episode_start=starts, deterministic=deterministic
        )
        observation, _, starts, _, info = env.step(actions)
        played = (info["bits"], info["cost"], 1.0, info["packet_done"], info["outage"])
        for total, value in zip(sums, played, strict=True):
            total += value if step < steps else value * counting
        if step >= steps - 1:
            counting &= ~info["packet_done"]
    return sums
