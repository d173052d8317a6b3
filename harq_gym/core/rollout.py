"""Play a policy on many links."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from harq_gym.core import meter
from harq_gym.core.playing import playing
from harq_gym.core.policy import Policy, TaskPolicy
from harq_gym.core.tally import Sums, Tally
from harq_gym.core.task import BaseTask, Purpose

__all__ = ["Sums", "play", "rollout", "stream_seed", "stretches", "tallied"]


def stream_seed(seed: int, purpose: Purpose, stage: int = 0) -> int:
    """Derive the seed of one purpose. It has 32 bits, which every library accepts."""
    return int(np.random.SeedSequence([seed, *purpose.encode(), stage]).generate_state(1)[0])


def rollout(
    policy: Policy,
    task: BaseTask,
    seed: int,
    purpose: Purpose,
    links: int,
    steps: int,
    deterministic: bool = True,
    warmup: int | None = None,
) -> Sums:
    """Count `steps` slots of each link, after `warmup` that are not counted.

    The default warm-up is the task's for tuning.
    """
    if warmup is None:
        warmup = task.warmup("tuning")
    if warmup:  # so that a packet begins among the counted slots
        steps = max(steps, task.packet_slots)
    marks = (warmup, warmup + steps)
    return stretches(policy, task, seed, purpose, links, marks, deterministic)[0]


def stretches(
    policy: Policy,
    task: BaseTask,
    seed: int,
    purpose: Purpose,
    links: int,
    marks: Sequence[int],
    deterministic: bool = True,
) -> list[Sums]:
    """Play once, and count between each two of the rising slots `marks`."""
    return tallied(policy, task, seed, purpose, links, marks, deterministic).stretches()


def tallied(
    policy: Policy,
    task: BaseTask,
    seed: int,
    purpose: Purpose,
    links: int,
    marks: Sequence[int],
    deterministic: bool = True,
) -> Tally:
    """Play past the last of `marks`, and return all that the task's family counts."""
    if isinstance(inner := getattr(policy, "policy", policy), TaskPolicy):
        inner.seed(seed)  # so that the score of a mixed policy is repeatable
    env = playing(task).vector(task, links)
    tally = playing(task).tally(task, env, marks)
    infos = play(policy, env, stream_seed(seed, purpose), deterministic)
    with meter.monitoring() if purpose == "monitoring" else nullcontext():
        for slot in range(marks[-1] + task.overrun_slots):
            tally.add(slot, next(infos))
    env.close()
    return tally


def play(
    policy: Policy, env: VectorEnv[Any, Any, Any], seed: int, deterministic: bool = True
) -> Iterator[dict[str, Any]]:
    """Yield each slot's info, without end. The policy's state is carried from slot to slot.

    A policy whose `predict` names ``action_masks`` gets those of `env`, if it has any.
    """
    action_masks = getattr(env, "action_masks", None) if takes_masks(policy) else None
    observation, _ = env.reset(seed=seed)
    state = None
    starts = np.ones(env.num_envs, dtype=bool)
    while True:
        masks = {"action_masks": action_masks()} if action_masks else {}
        actions, state = policy.predict(
            observation, state=state, episode_start=starts, deterministic=deterministic, **masks
        )
        observation, _, terminated, truncated, info = env.step(actions)
        starts = terminated | truncated
        yield info


def takes_masks(policy: Policy) -> bool:
    """Whether `predict` has the ``action_masks`` of sb3-contrib's ``MaskablePPO``."""
    try:
        return "action_masks" in inspect.signature(policy.predict).parameters
    except (TypeError, ValueError):  # A compiled function may have no signature.
        return False
