"""A family's terms for a fair score: which tasks a policy fits, and what it may change."""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any, ClassVar

from harq_gym.benchmark.recipes import Recipe
from harq_gym.core.playing import Playing
from harq_gym.core.policy import Policy
from harq_gym.core.task import BaseTask, TaskT


class Change(IntEnum):
    """How far the task that a policy brings departs from a sweep's."""

    NOTHING = 0
    OBSERVATION = 1
    TRANSMITTER = 2


class Judging(Playing[TaskT]):
    """A part of a `harq_gym.families.family.Family`. Its defaults follow from the keywords below.

    Attributes:
        list_keywords: For keywords whose value is a list, how deep a list of values is nested.
        user_keywords: Those that take one value, or a list with one for each user.
        derived_keywords: Those that are computed if left out, and so can differ between machines.
        layout_keywords: Those that give observations and actions their meaning.
        observation_keywords: Those of them that a policy in a sweep may choose for itself.
    """

    list_keywords: ClassVar[Mapping[str, int]] = {}
    user_keywords: ClassVar[tuple[str, ...]] = ()
    derived_keywords: ClassVar[tuple[str, ...]] = ()
    layout_keywords: ClassVar[tuple[str, ...]] = ()
    observation_keywords: ClassVar[tuple[str, ...]] = ()

    def recipes(self) -> list[Recipe]:
        """The family's algorithms for a sweep, if they are more than its `schemes`."""
        return []

    def check_meaning(self, own: TaskT, task: TaskT, deliberate: Mapping[str, Any] | None) -> None:
        """Refuse `task` for a policy of `own`, if observations or actions mean something else.

        A model from elsewhere may be tried on any task that its spaces fit, so the settings that
        are named in `deliberate` may differ.
        """
        ours, theirs = own.kwargs(spelled=False), task.kwargs(spelled=False)
        checked = [key for key in self.layout_keywords if key not in (deliberate or ())]
        if different := [key for key in checked if ours.get(key) != theirs.get(key)]:
            raise ValueError(
                f"the policy does not fit this task: they differ in {', '.join(different)}. "
                f"It plays {own}; leave out env_id to use its own task"
            )

    def as_told(self, own: TaskT, task: TaskT) -> TaskT:
        """What a policy of `own` is told of `task`, when it is tried there."""
        return task

    def differences(self, own: TaskT, task: TaskT) -> list[str]:
        """The settings of the link in which two tasks differ."""
        ours, theirs = own.kwargs(spelled=False), task.kwargs(spelled=False)
        return [key for key in ours | theirs if ours.get(key) != theirs.get(key) and key != "price"]

    def link(self, task: TaskT) -> dict[str, Any]:
        """The settings that two policies must share for their scores to be set side by side."""
        settings = {"env_id": task.env_id.rpartition(":")[2], **task.kwargs(spelled=False)}
        free = ("price", *self.observation_keywords)
        return {key: value for key, value in settings.items() if key not in free}

    def past_gains(self, task: TaskT) -> int:
        """How many gains a link draws before its first slot, to show them as its past."""
        return 0

    def played_task(
        self, task: TaskT, own_id: str | None, own: Mapping[str, Any], given: Mapping[str, Any]
    ) -> tuple[TaskT, list[str]]:
        """A sweep's `task`, as a policy that names the id `own_id` and keywords `own` may play it.

        Also return the settings in which the policy is overruled. `given` are the sweep's keywords.
        """
        if own_id is not None and own_id.rpartition(":")[2] != task.env_id.rpartition(":")[2]:
            raise ValueError(f"the policy is for {own_id}, and not for {task.env_id}")
        chosen = {key: own[key] for key in self.observation_keywords if key in own}
        played = self.make_task(task.env_id, **task.kwargs(spelled=False) | chosen)
        named = self.make_task(task.env_id, **played.kwargs(spelled=False) | dict(own))
        return played, self.differences(named, played)

    def changes(self, task: TaskT, played: Mapping[str, Any]) -> dict[str, Change]:
        """The keywords of `task` that differ in the ``env_kwargs`` that a job `played`."""
        kwargs = task.kwargs()
        changed = [key for key in self.observation_keywords if kwargs.get(key) != played.get(key)]
        return dict.fromkeys(changed, Change.OBSERVATION)

    def change(self, task: TaskT, played: Mapping[str, Any]) -> Change:
        """The greatest of the `changes`."""
        return max(self.changes(task, played).values(), default=Change.NOTHING)

    def columns(self, task: TaskT, played: Mapping[str, Any]) -> dict[str, Any]:
        """What describes a job in ``results.csv``, given the ``env_kwargs`` that it `played`."""
        return {key: played.get(key) for key in ("snr_db", "combining", "max_attempts")}

    def adapts_rate(self, played: Mapping[str, Any]) -> bool:
        """Whether these ``env_kwargs`` give a choice of rate that a rival may lack."""
        return False

    def decisions(self, policy: Policy, task: TaskT, deterministic: bool) -> dict[str, Any] | None:
        """A map of a policy's decisions as JSON values, for a sweep's report."""
        return None


def judging(task: BaseTask) -> Judging[Any]:
    """The terms of a task's family."""
    family: Judging[Any] = task.family
    return family
