"""Play a policy on many links."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, nullcontext
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from harq_gym.core import meter
from harq_gym.core.playing import playing
from harq_gym.core.policy import Policy, TaskPolicy
from harq_gym.core.tally import Sums, Tally
from harq_gym.core.task import BaseTask, Purpose

__all__ = ["Sums", "in_whole_episodes", "play", "rollout", "stream_seed", "stretches", "tallied"]

#: Play for these purposes is not paid for, so it may go on until its episodes end.
_UNLIMITED: tuple[Purpose, ...] = ("evaluation", "monitoring")
#: Each episode may draw its own channel, so fewer links than this are too small a sample.
_FEWEST_LINKS = 8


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

    The default warm-up is the task's for tuning. Where episodes are longer than `steps`, the same
    slots go to fewer links.
    """
    return rollout_tally(policy, task, seed, purpose, links, steps, deterministic, warmup).total()


def rollout_tally(
    policy: Policy,
    task: BaseTask,
    seed: int,
    purpose: Purpose,
    links: int,
    steps: int,
    deterministic: bool = True,
    warmup: int | None = None,
) -> Tally:
    """`rollout`, with all that the task's family counts."""
    if warmup is None:
        warmup = task.warmup("tuning")
    if warmup:  # so that a packet begins among the counted slots
        steps = max(steps, task.packet_slots)
    links, steps = in_whole_episodes(task, purpose, links, steps)
    marks = (warmup, warmup + steps)
    return tallied(policy, task, seed, purpose, links, marks, deterministic)


def in_whole_episodes(task: BaseTask, purpose: Purpose, links: int, steps: int) -> tuple[int, int]:
    """The links and steps that spend the same slots on whole episodes, if they suffice."""
    if not task.episode_slots:
        return links, steps
    length = max(steps // task.episode_slots, 1) * task.episode_slots
    affordable = links * steps // length
    fewest = min(links, _FEWEST_LINKS)
    if affordable >= fewest:
        return affordable, length
    if purpose in _UNLIMITED:
        return fewest, steps
    warnings.warn(
        f"{purpose} has too few slots for whole episodes, and sees only how they start. "
        "That does no harm if the start is like the rest. Otherwise allow more slots, so that "
        f"each trial has {_FEWEST_LINKS * task.episode_slots:,}",
        stacklevel=1,
    )
    return links, steps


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
    with (
        meter.monitoring() if purpose == "monitoring" else nullcontext(),
        closing(_links_for(policy, task, links)) as env,
    ):
        tally = playing(task).tally(task, env.unwrapped, marks)
        infos = play(policy, env, stream_seed(seed, purpose), deterministic)
        planned = marks[-1] + task.overrun_slots
        slot = 0
        while slot < planned or (purpose in _UNLIMITED and tally.awaits_episodes):
            tally.add(slot, next(infos))
            slot += 1
    return tally


def _links_for(policy: Policy, task: BaseTask, links: int) -> VectorEnv[Any, Any, Any]:
    if takes_masks(policy):
        return playing(task).masked_vector(task, links, getattr(policy, "mask_wrappers", None))
    return playing(task).vector(task, links)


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
