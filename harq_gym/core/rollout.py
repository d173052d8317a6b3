"""Play a policy on many links, and add up whole packets."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import numpy as np

from harq_gym._types import Floats
from harq_gym.core.policy import Policy, TaskPolicy
from harq_gym.core.score import duty_cycle, feasible_throughput
from harq_gym.core.vector import HarqVectorEnv
from harq_gym.envs.feedback.task import Task

#: Each purpose has its own random stream, so one seed never serves two of them.
Purpose = Literal["evaluation", "training", "calibration", "monitoring", "tuning"]


class Sums(NamedTuple):
    """Totals for each link, each of shape (links,)."""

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

    @property
    def outage(self) -> float:
        return float(self.outages.sum() / self.packets.sum())

    def feasible_throughput(self, budget: float, pilots: float = 0.0) -> float:
        """Throughput once duty-cycled into `budget`, whatever the outage."""
        return float(self.throughput * duty_cycle(self.power, budget, pilots))

    def score(self, task: Task) -> float:
        """The same under the task's budget and pilots, or 0 if the outage is over its cap."""
        return float(feasible_throughput(task, self.throughput, self.power, self.outage))


def stream_seed(seed: int, purpose: Purpose, stage: int = 0) -> int:
    """Derive the seed of one purpose. It has 32 bits, which every library accepts."""
    return int(np.random.SeedSequence([seed, *purpose.encode(), stage]).generate_state(1)[0])


def memory_slots(task: Task) -> int:
    """The slots that a protocol needs to visit its farthest state. 0 for any other transmitter."""
    slots, seen, front = 0, {0}, {0}
    while task.protocol and front:
        front = {target for state in front for target in task.protocol.next_states[state]} - seen
        slots, seen = slots + 1, seen | front
    return slots


def rollout(
    policy: Policy,
    task: Task,
    seed: int,
    purpose: Purpose,
    links: int,
    steps: int,
    deterministic: bool = True,
    warmup: int | None = None,
) -> Sums:
    """Count the packets that begin within `steps` slots, each to its end.

    Stopping all links at one slot would cut long packets short and favour first attempts.
    Each link first plays `warmup` slots that are not counted. By default that is four times
    the transmitter's `memory_slots`.
    """
    if warmup is None:
        warmup = 4 * memory_slots(task)
    if warmup:  # so that a packet begins among the counted slots
        steps = max(steps, task.max_attempts)
    marks = (warmup, warmup + steps)
    return stretches(policy, task, seed, purpose, links, marks, deterministic)[0]


def stretches(
    policy: Policy,
    task: Task,
    seed: int,
    purpose: Purpose,
    links: int,
    marks: Sequence[int],
    deterministic: bool = True,
) -> list[Sums]:
    """Play once, and count the packets that begin between each two of the rising slots `marks`."""
    if isinstance(inner := getattr(policy, "policy", policy), TaskPolicy):
        inner.seed(seed)  # so that the score of a mixed policy is repeatable
    # A protocol's packet is known to be over only in the next slot, when another replaces it.
    lag = int(task.protocol is not None)
    running = np.zeros((len(Sums._fields), links))
    totals = Sums(*running)
    # For each mark: the totals when each link's first packet from that slot on began.
    readings = np.zeros((len(marks), *running.shape))
    unread = np.array([np.full(links, mark > 0) for mark in marks])

    def count_slot(info: dict[str, Any]) -> None:
        totals.bits[:] += info["bits"]
        totals.energy[:] += info["cost"]
        totals.slots[:] += 1

    infos = _play(policy, task, stream_seed(seed, purpose), links, deterministic)
    for next_start, info in zip(range(1 - lag, marks[-1] + task.max_attempts), infos, strict=False):
        if not lag:
            count_slot(info)
        totals.packets[:] += info["packet_done"]
        totals.outages[:] += info["outage"]
        for mark, reading, waiting in zip(marks, readings, unread, strict=True):
            if mark <= next_start < mark + task.max_attempts:
                np.copyto(reading, running, where=waiting & info["packet_done"])
                waiting &= ~info["packet_done"]
        if lag:
            count_slot(info)
    return [Sums(*(after - before)) for before, after in pairwise(readings)]


def _play(
    policy: Policy, task: Task, seed: int, links: int, deterministic: bool
) -> Iterator[dict[str, Any]]:
    """Yield each slot's info, without end. The policy's state is carried from slot to slot."""
    env = HarqVectorEnv(task, links, max_episode_steps=None)
    observation, _ = env.reset(seed=seed)
    state, starts = None, np.ones(links, dtype=bool)
    while True:
        actions, state = policy.predict(
            observation, state=state, episode_start=starts, deterministic=deterministic
        )
        observation, _, starts, _, info = env.step(actions)
        yield info
