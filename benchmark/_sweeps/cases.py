"""A sweep and its tasks, as they are once its file has been read."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from harq_gym.benchmark._sweeps.algorithms import Algorithm
from harq_gym.benchmark._sweeps.own_envs import OwnEnv
from harq_gym.benchmark.judging import Change
from harq_gym.core.tally import Sums
from harq_gym.core.task import BaseTask
from harq_gym.phy.fading import Trace


class Compared(NamedTuple):
    """How a comparison scores a task. It also takes the gains of the seed after the job's.

    Attributes:
        held_out: The fading that is scored on, with the part of each trace that no policy has met.
        warmup: As for `evaluate`. Policies meet the same gains only if theirs are equal.
        details: From the policy, its task and each link's totals, to what else its row keeps.
    """

    held_out: Trace | list[Any] | None = None
    warmup: int | None = None
    details: Callable[[Any, Any, Sums], dict[str, Any]] | None = None


@dataclass(frozen=True)
class Case:
    """One task of a sweep.

    Attributes:
        given: The keywords of ``gym.make``, as the sweep gives them.
        title, shown: The start of the label, and the settings that follow it.
        purpose: What the task tests.
        group: The name under which it is ranked with other tasks.
        total_slots: The most that an algorithm may play before it is scored.
        deterministic: Passed to `predict`. None leaves it to each policy.
        own_env: What a worker needs to make a user's environment.
        rival: The algorithm from which each other one's difference is given.
        may_choose: The greatest change to the task that still leaves a policy in its ranking.
            None stands for the greatest that one of our own algorithms makes.
        references: The algorithms that `total_slots` does not bind.
        compared: Set if the task is a comparison's.
    """

    env_id: str
    given: dict[str, Any]
    task: BaseTask
    algorithms: tuple[Algorithm, ...] = ()
    title: str = ""
    shown: dict[str, Any] = field(default_factory=dict)
    purpose: str = ""
    group: str = ""
    total_slots: int | None = None
    deterministic: bool | None = None
    own_env: OwnEnv | None = None
    rival: str | None = None
    may_choose: Change | None = None
    references: frozenset[str] = frozenset()
    compared: Compared | None = None

    def label(self, *leave_out: str) -> str:
        """The task's name in tables and plots."""
        return label_of(self.title, {k: v for k, v in self.shown.items() if k not in leave_out})

    def fitted(self, algorithm: Algorithm) -> Algorithm:
        """`algorithm` as it plays this task, or an error if it cannot."""
        if self.total_slots and algorithm.name in self.references:
            return algorithm.as_reference(self.task, self.given)
        return algorithm.fitted(self.task, self.given, self.total_slots)


@dataclass(frozen=True)
class Sweep:
    """Every algorithm of every case is run with every seed."""

    name: str
    version: int
    seeds: tuple[int, ...]
    evaluation_slots: int
    cases: tuple[Case, ...]
    settings: dict[str, dict[str, Any]]

    def built_in(self, name: str, case: Case) -> Algorithm:
        """An algorithm of the registry as it would play `case`, listed in the sweep or not."""
        return case.fitted(Algorithm.named(name, self.settings.get(name, {}), []))


def label_of(title: str, shown: dict[str, Any]) -> str:
    """A task's name, from its title and the settings that follow it."""
    return ", ".join([title, *(f"{key}={value}" for key, value in shown.items())])
