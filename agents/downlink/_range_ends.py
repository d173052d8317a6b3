"""Training links of which some sit at the ends of the ranges.

Draws alone almost never give a cell whose users are all fast, or all weak. A policy that has met
none does badly there, though such a cell is within the range.
"""

import math
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from harq_gym._ranges import any_range, ends
from harq_gym._types import Array
from harq_gym.core.rollout import stream_seed
from harq_gym.core.values import common
from harq_gym.envs.downlink.env import DownlinkVectorEnv, Undecoded
from harq_gym.envs.downlink.task import DownlinkTask
from harq_gym.phy.fading import Jakes, Process
from harq_gym.phy.fading.correlated import doppler_range


def link_groups(task: DownlinkTask, links: int, end_share: float) -> list[tuple[DownlinkTask, int]]:
    """Tasks within the ranges of `task`, and how many of `links` play each.

    Each range, apart from the others, is at its low end on half of `end_share` of the links, and at
    its high end on as many. That holds for all of a link's users. On the other links it is drawn.
    """
    options = [
        [({name: low}, end_share / 2), ({name: high}, end_share / 2), ({}, 1 - end_share)]
        for name, (low, high) in _range_ends(task).items()
    ]
    groups = []
    for chosen in product(*options):
        fixed: dict[str, Any] = {name: end for part, _ in chosen for name, end in part.items()}
        count = int(links * math.prod(share for _, share in chosen))
        if fixed and count:
            groups.append((replace(task, **fixed), count))
    drawn = links - sum(count for _, count in groups)
    return [*groups, (task, drawn)] if drawn else groups


def _range_ends(task: DownlinkTask) -> dict[str, tuple[Any, Any]]:
    """For each field that has a range, its values at the two ends."""
    found: dict[str, tuple[Any, Any]] = {}
    for name, by_user in (("gain_db", task.gain_db), ("load", task.traffic.loads)):
        if any_range(*by_user):
            low, high = zip(*map(ends, by_user), strict=True)
            found[name] = (low, high)
    if any(map(doppler_range, task.fadings)):
        low, high = zip(*map(_doppler_ends, task.fadings), strict=True)
        found["fading"] = (common(low), common(high))
    return found


def _doppler_ends(fading: Process) -> tuple[Process, Process]:
    dopplers = doppler_range(fading)
    return (Jakes(dopplers.low), Jakes(dopplers.high)) if dopplers else (fading, fading)


class GroupedLinks:
    """The groups as one batch, with what a learner uses of a `DownlinkVectorEnv`."""

    def __init__(self, groups: list[tuple[DownlinkTask, int]]) -> None:
        self._envs = [DownlinkVectorEnv(*group, max_episode_steps=None) for group in groups]
        self._firsts = np.cumsum([links for _, links in groups])[:-1]

    def reset(self, seed: int | None = None) -> tuple[Array, dict[str, Any]]:
        observations = [
            env.reset(seed=None if seed is None else stream_seed(seed, "training", place))[0]
            for place, env in enumerate(self._envs)
        ]
        return np.concatenate(observations), {}

    def step(self, actions: Array) -> tuple[Any, ...]:
        parts = zip(self._envs, np.split(actions, self._firsts), strict=True)
        *arrays, infos = zip(*(env.step(part) for env, part in parts), strict=True)
        info = {
            key: np.concatenate([each[key] for each in infos]) for key in self._envs[0].info_keys
        }
        return *map(np.concatenate, arrays), info

    def undecoded_blocks(self) -> Undecoded:
        by_field = zip(*(env.undecoded_blocks() for env in self._envs), strict=True)
        return Undecoded(*map(np.concatenate, by_field))

    def close(self) -> None:
        for env in self._envs:
            env.close()
