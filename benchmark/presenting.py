"""What a family of tasks may show: its own comparison, and its figures in a sweep's report."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Generic

from harq_gym.benchmark.comparing import Comparison
from harq_gym.core.task import BaseTask, TaskT

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Presenting(Generic[TaskT]):
    """A part of a `harq_gym.families.family.Family`. By default it adds nothing."""

    def comparison(self, env_id: str, keywords: Mapping[str, Any]) -> type[Comparison]:
        """What ``harq-gym compare`` sets side by side on ``gym.make(env_id, **keywords)``."""
        return Comparison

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


def presenting(task: BaseTask) -> Presenting[Any]:
    """What a task's family shows."""
    family: Presenting[Any] = task.family
    return family
