"""What a policy does with a packet's first two gains, found by playing it on a grid of them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from harq_gym._types import Floats
from harq_gym.core.policy import Policy
from harq_gym.envs.feedback.impairments import Impairments
from harq_gym.envs.feedback.task import Task
from harq_gym.envs.feedback.vector import HarqVectorEnv
from harq_gym.phy.fading import Process, Stream

#: Cell edges along both γ₁ and γ₂.
EDGES = np.geomspace(0.01, 10, 65)


@dataclass
class _Grid(Process):
    """Link (i, j) has gain i in its first slot, and then gain j."""

    drawn: int = 0

    def start(self, rng: np.random.Generator, links: int) -> Stream:
        return replace(self)

    def draw(self, slots: int) -> Floats:
        centres = np.sqrt(EDGES[:-1] * EDGES[1:])
        first, second = (axis.ravel() for axis in np.meshgrid(centres, centres))
        is_first = self.drawn + np.arange(slots)[:, None] == 0
        self.drawn += slots
        return np.where(is_first, first, second)


def has_map(task: Task) -> bool:
    """Whether a packet has a second gain, and the observation is of that packet alone."""
    return not task.protocol and task.max_attempts > 1 and not task.history


def decision_map(policy: Policy, task: Task, deterministic: bool = True) -> dict[str, Any] | None:
    """Return tables by (γ₂, γ₁), as played on the ideal link.

    A policy with memory has none, since two gains do not settle what it does.

    `first` and `second` are the feedback symbols, with -1 for no second slot. They are left out
    where there is a free ACK. `energy` is the power of both slots, over the budget.
    """
    side = len(EDGES) - 1
    ideal = replace(task, fading=_Grid(), impairments=Impairments())
    env = HarqVectorEnv(ideal, side * side, max_episode_steps=None)
    observation, _ = env.reset(seed=0)
    going = np.ones(side * side, dtype=bool)
    tables: dict[str, Any] = {"energy": 0.0}
    for slot in ("first", "second"):
        starts = np.full(side * side, slot == "first")
        actions, state = policy.predict(
            observation, state=None, episode_start=starts, deterministic=deterministic
        )
        if state is not None:
            return None
        observation, _, _, _, info = env.step(actions)
        tables["energy"] = np.round(tables["energy"] + going * info["cost"] / task.budget, 3)
        if not task.free_ack:
            tables[slot] = np.where(going, np.ravel(actions).astype(int), -1)
        going = going & ~info["packet_done"]
    return {name: table.reshape(side, side).tolist() for name, table in tables.items()}
