"""What the feedback family offers the tools."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from gymnasium.vector import VectorEnv

from harq_gym._types import Array
from harq_gym.agents.feedback import _tabular
from harq_gym.agents.learner import Learner
from harq_gym.baselines.feedback import ceiling, defaults, optimum, standard
from harq_gym.baselines.feedback.solution import Solution
from harq_gym.core.family import Family
from harq_gym.core.policy import TaskPolicy
from harq_gym.envs.feedback.packets import PacketTally
from harq_gym.envs.feedback.protocol_file import holds_protocol
from harq_gym.envs.feedback.table_policy import TablePolicy
from harq_gym.envs.feedback.task import Task
from harq_gym.envs.feedback.vector import HarqVectorEnv


class FeedbackFamily(Family[Task]):
    """What needs torch or matplotlib is imported on use."""

    keywords = defaults.SETTINGS
    schemes = standard.SCHEMES

    def make_task(self, env_id: str, **keywords: Any) -> Task:
        return defaults.make_task(env_id, **keywords)

    def vector(self, task: Task, links: int) -> HarqVectorEnv:
        return HarqVectorEnv(task, links, max_episode_steps=None)

    def tally(self, task: Task, env: VectorEnv[Any, Any, Any], marks: Sequence[int]) -> PacketTally:
        assert isinstance(env, HarqVectorEnv)
        return PacketTally(task, env, marks)

    def why_no_optimum(self, task: Task) -> str | None:
        return optimum.uncovered(task)

    def optimal(self, task: Task) -> Solution:
        return optimum.optimal(task.env_id, **task.kwargs(spelled=False))

    def bound(self, task: Task, adapt_rate: bool) -> tuple[float, str] | None:
        return ceiling.ceiling(task, adapt_rate or None)

    def why_no_table(self, task: Task) -> str | None:
        return _tabular.why_no_table(task)

    def learner(
        self,
        algo: str,
        task: Task,
        settings: dict[str, Any],
        seed: int,
        weights: dict[str, Array] | None,
    ) -> Learner:
        if algo == "tabular":
            return _tabular.TabularLearner(task, settings, seed, weights)
        from harq_gym.agents.feedback._networks import DeepReceiver

        return DeepReceiver(algo, task, settings, seed, weights)

    def read_table(self, body: Mapping[str, Any], task: Task) -> TablePolicy:
        return TablePolicy.from_body(body, task)

    def load(self, path: Path) -> TaskPolicy | None:
        return standard.load_protocol(path) if holds_protocol(path) else None


FAMILY = FeedbackFamily()
