"""The best single action, found by play."""

import itertools
import math
from typing import Any

import gymnasium as gym
import numpy as np

from harq_gym._types import Array
from harq_gym.core.policy import TaskPolicy
from harq_gym.core.rollout import in_whole_episodes, rollout, stream_seed
from harq_gym.core.score import outage_with_pauses
from harq_gym.core.tally import Sums
from harq_gym.core.task import BaseTask

#: The points of the grid on continuous actions. Several entries share them, with 3 each at least.
GRID_POINTS = 33
MOST_ACTIONS = 4096
#: Short runs on many links meet more of a slow channel than long runs on few.
_LINK_SLOTS = 32
_MOST_LINKS = 512


def listed_actions(task: BaseTask) -> Array:
    """Every action of a task, or a grid of them if they are continuous."""
    space = task.action_space()
    axes: list[Any]
    if isinstance(space, gym.spaces.Discrete):
        axes = [range(space.start, space.start + space.n)]
    elif isinstance(space, gym.spaces.MultiDiscrete):
        axes = list(map(range, space.start.flat, (space.start + space.nvec).flat))
    elif isinstance(space, gym.spaces.Box) and space.is_bounded():
        points = max(round(GRID_POINTS ** (1 / space.low.size)), 3)
        axes = list(np.linspace(space.low.ravel(), space.high.ravel(), points).T)
    else:
        raise ValueError(f"the actions of {task.env_id}, {space}, have no list or finite grid")
    if (count := math.prod(map(len, axes))) > MOST_ACTIONS:
        raise ValueError(f"{task.env_id} has {count:,} actions to try, of at most {MOST_ACTIONS:,}")
    return np.array(list(itertools.product(*axes)), space.dtype).reshape(-1, *task.action_shape)


def links_for(task: BaseTask, slots: int) -> int:
    """How many links can share `slots`, and each still outlast its start."""
    length = max(_LINK_SLOTS, 2 * (task.warmup("tuning") + task.overrun_slots))
    links = min(max(slots // length, 1), _MOST_LINKS)
    return in_whole_episodes(task, "tuning", links, slots // links)[0]


class ConstantPolicy(TaskPolicy):
    """It takes `action`, whatever it observes."""

    aids = ()

    def __init__(self, task: BaseTask, action: Array) -> None:
        self.task, self.action = task, action

    def act(self, rows: Array) -> Array:
        return np.repeat([self.action], len(rows), axis=0)


def best_constant(task: BaseTask, seed: int, slots: int) -> ConstantPolicy:
    """The action with the highest score, from at most `slots` of play.

    The search is successive halving. Each round has an equal share of the slots, plays its actions
    on the same channels, and drops the worse half. If the slots are too few to try every action,
    evenly spaced ones are tried.
    """
    actions = listed_actions(task)
    shortest = 2 * (task.packet_slots + task.overrun_slots)
    count = len(actions)
    while count > 1 and count * _rounds(count) * shortest > slots:
        count -= 1
    tried = ((np.arange(count) + 0.5) * len(actions) / count).astype(int)
    policies = {ConstantPolicy(task, actions[index]): list[Sums]() for index in tried}
    for stage in range(rounds := _rounds(count)):
        share, channels = slots // rounds // len(policies), stream_seed(seed, "tuning", stage)
        links = links_for(task, share)
        steps = share // links - task.overrun_slots
        warmup = min(task.warmup("tuning"), steps // 3)
        for policy, played in policies.items():
            played.append(
                rollout(policy, task, channels, "tuning", links, steps - warmup, warmup=warmup)
            )
        ranked = sorted(policies.items(), key=lambda entry: _rank(task, entry[1]))
        policies = dict(ranked[: math.ceil(len(ranked) / 2)])
    return next(iter(policies))


def _rounds(count: int) -> int:
    return math.ceil(math.log2(count))


def _rank(task: BaseTask, played: list[Sums]) -> tuple[float, float]:
    """First by how far an action may miss the cap, which would score 0, and then by its score."""
    sums = Sums(*map(np.concatenate, zip(*played, strict=True)))
    miss = 0.0
    if task.max_outage is not None:
        standard_error = math.sqrt(sums.capped_outage / (sums.packets.sum() or 1))
        outage = outage_with_pauses(task, sums.power, sums.capped_outage + standard_error)
        miss = max(outage - task.max_outage, 0)
    return miss, -sums.feasible_throughput(task.budget, task.idle_cost)
