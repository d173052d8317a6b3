"""The one place through which a family of tasks offers the tools more than the interface."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from enum import IntEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Protocol, TypeVar

from gymnasium.vector import VectorEnv

from harq_gym._types import Array, Floats
from harq_gym.core.policy import Policy, TaskPolicy
from harq_gym.core.tally import Tally
from harq_gym.core.task import BaseTask

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from harq_gym.agents.learner import Learner
    from harq_gym.benchmark.contest import Comparison
    from harq_gym.benchmark.recipes import Recipe

TaskT = TypeVar("TaskT", bound=BaseTask)


class Optimum(Policy, Protocol):
    """The best policy of a task, with its score by analysis."""

    @property
    def throughput(self) -> float:
        """Its feasible throughput, in bits per channel use."""

    @property
    def upper_bound(self) -> float | None:
        """What no policy exceeds, even one that observes the whole state."""


class Change(IntEnum):
    """How far the task that a policy brings departs from a sweep's."""

    NOTHING = 0
    OBSERVATION = 1
    TRANSMITTER = 2


class Family(ABC, Generic[TaskT]):
    """Tasks of one kind. A family makes and plays them, and the rest is optional.

    Attributes:
        keywords: Those of ``gym.make``, or None if only the environment knows them.
        list_keywords: For keywords whose value is a list, how deep a list of values is nested.
        derived_keywords: Those that are computed if left out, and so can differ between machines.
        layout_keywords: Those that give observations and actions their meaning.
        observation_keywords: Those of them that a policy in a sweep may choose for itself.
        schemes: The rules that `tune` takes.
        trains_with_hindsight: Whether its learners' critics are told more than the observation.
    """

    keywords: ClassVar[tuple[str, ...] | None] = None
    list_keywords: ClassVar[Mapping[str, int]] = {}
    derived_keywords: ClassVar[tuple[str, ...]] = ()
    layout_keywords: ClassVar[tuple[str, ...]] = ()
    observation_keywords: ClassVar[tuple[str, ...]] = ()
    schemes: ClassVar[tuple[str, ...]] = ()
    trains_with_hindsight: ClassVar[bool] = False

    # Playing

    @abstractmethod
    def make_task(self, env_id: str, **keywords: Any) -> TaskT:
        """The task of ``gym.make(env_id, **keywords)``."""

    @abstractmethod
    def vector(self, task: TaskT, links: int) -> VectorEnv[Any, Any, Any]:
        """Independent links that never stop. Each step's `info` holds an array for each key."""

    def tally(self, task: TaskT, env: VectorEnv[Any, Any, Any], marks: Sequence[int]) -> Tally:
        """What adds up the play of `env`, which `vector` made, for a score."""
        return Tally(task, env.num_envs, marks)

    def evaluation_slots(self, task: TaskT) -> int:
        """How many slots `evaluate` counts unless it is told."""
        return 4_000_000

    # Baselines

    def why_no_optimum(self, task: TaskT) -> str | None:
        """Why `optimal` cannot solve `task`, or None if it can."""
        return f"no solver knows the model of {task.env_id}"

    def optimal(self, task: TaskT) -> Optimum:
        """The policy with the highest score. Only called if `why_no_optimum` gives None."""
        raise NotImplementedError

    def bound(self, task: TaskT, adapt_rate: bool) -> tuple[float, str] | None:
        """A throughput that no policy exceeds, and its name."""
        return None

    def tune(self, scheme: str, env_id: str | None, **keywords: Any) -> TaskPolicy:
        """Fit one of `schemes`. The keywords are those of `harq_gym.baselines.tune`."""
        raise NotImplementedError

    def check_scheme(self, scheme: str, task: TaskT, held: Mapping[str, Any]) -> None:
        """Refuse at once a scheme that cannot play `task`, or a parameter that it lacks."""

    # Learning

    def learner_settings(self, algo: str, task: TaskT) -> dict[str, Any]:
        """The learner's defaults that differ on this task, and any that it adds."""
        return {}

    def why_no_table(self, task: TaskT) -> str | None:
        """Why the tabular learner cannot list the task's states, or None if it can."""
        return f"{task.env_id} offers no table of states"

    def learner(
        self,
        algo: str,
        task: TaskT,
        settings: dict[str, Any],
        seed: int,
        weights: dict[str, Array] | None,
    ) -> Learner | None:
        """A learner with the family's own features or table. None asks for the plain network."""
        return None

    def network(self, algo: str, task: TaskT) -> tuple[Any, dict[str, Any]] | None:
        """The `policy` and `policy_kwargs` that give the family's features to any model."""
        return None

    def action_costs(self, task: TaskT) -> Callable[[Array], Floats] | None:
        """From observations to each discrete action's cost, as a share of the dearest."""
        return None

    def read_table(self, body: Mapping[str, Any], task: TaskT) -> TaskPolicy:
        """The inverse of `TaskPolicy.table_body`."""
        raise ValueError(f"{task.env_id} offers no table of states")

    def load(self, path: Path) -> TaskPolicy | None:
        """Open a file of the family's own, such as a tuned rule. None if `path` is not one."""
        return None

    # Benchmarking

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

    def differences(self, own: TaskT, task: TaskT) -> list[str]:
        """The settings of the link in which two tasks differ."""
        ours, theirs = own.kwargs(spelled=False), task.kwargs(spelled=False)
        return [key for key in ours | theirs if ours.get(key) != theirs.get(key) and key != "price"]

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

    def change(self, task: TaskT, played: Mapping[str, Any]) -> Change:
        """The greatest change from `task` to the ``env_kwargs`` with which a job was `played`."""
        kwargs = task.kwargs()
        same = all(kwargs.get(key) == played.get(key) for key in self.observation_keywords)
        return Change.NOTHING if same else Change.OBSERVATION

    def columns(self, task: TaskT, played: Mapping[str, Any]) -> dict[str, Any]:
        """What describes a job in ``results.csv``, given the ``env_kwargs`` that it `played`."""
        return {key: played.get(key) for key in ("snr_db", "combining", "max_attempts")}

    def adapts_rate(self, played: Mapping[str, Any]) -> bool:
        """Whether these ``env_kwargs`` give a choice of rate that a rival may lack."""
        return False

    def decisions(self, policy: Policy, task: TaskT, deterministic: bool) -> dict[str, Any] | None:
        """A map of a policy's decisions as JSON values, for a sweep's report."""
        return None

    def decisions_figure(
        self, task: TaskT, given: Mapping[str, Any], solved: bool, maps: Mapping[str, Any]
    ) -> Figure | None:
        """Draw the `decisions` of a sweep's algorithms, and the optimum's if it was `solved`."""
        return None

    def snr_figure(
        self, task: TaskT, runs: Sequence[dict[str, Any]], styles: Mapping[str, dict[str, Any]]
    ) -> Figure | None:
        """Draw a sweep's `runs` against SNR, beside the family's analytic curves."""
        return None

    def recipes(self) -> list[Recipe]:
        """The family's algorithms for a sweep, if they are more than its `schemes`."""
        return []

    def comparison(self) -> type[Comparison] | None:
        """What ``harq-gym compare`` sets side by side."""
        return None
