"""What a family of tasks may offer as baselines: an optimum, a bound and schemes to tune."""

from collections.abc import Mapping
from typing import Any, ClassVar, Generic, Protocol

from harq_gym.core.policy import Policy, TaskPolicy
from harq_gym.core.task import BaseTask, TaskT


class CapNotMetError(ValueError):
    """Tuning found no parameters that are sure to meet ``max_outage``."""


class Optimum(Policy, Protocol):
    """The best policy of a task, with its score by analysis."""

    @property
    def throughput(self) -> float:
        """Its feasible throughput, in bits per channel use."""

    @property
    def upper_bound(self) -> float | None:
        """What no policy exceeds, even one that observes the whole state."""


class Solving(Generic[TaskT]):
    """A part of a `harq_gym.families.family.Family`. By default it offers nothing.

    Attributes:
        schemes: The rules that `tune` takes.
    """

    schemes: ClassVar[tuple[str, ...]] = ()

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


def solving(task: BaseTask) -> Solving[Any]:
    """The baselines of a task's family."""
    family: Solving[Any] = task.family
    return family
