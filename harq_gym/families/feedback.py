"""What the feedback family offers the tools."""

from collections.abc import Sequence
from typing import Any

from gymnasium.vector import VectorEnv

from harq_gym.baselines.feedback import defaults, standard
from harq_gym.core.family import Family
from harq_gym.envs.feedback.packets import PacketTally
from harq_gym.envs.feedback.task import Task
from harq_gym.envs.feedback.vector import HarqVectorEnv


class FeedbackFamily(Family[Task]):
    """Learning and benchmarking are imported on use, since they may load torch or matplotlib."""

    keywords = defaults.SETTINGS
    schemes = standard.SCHEMES

    def make_task(self, env_id: str, **keywords: Any) -> Task:
        return defaults.make_task(env_id, **keywords)

    def vector(self, task: Task, links: int) -> HarqVectorEnv:
        return HarqVectorEnv(task, links, max_episode_steps=None)

    def tally(self, task: Task, env: VectorEnv[Any, Any, Any], marks: Sequence[int]) -> PacketTally:
        assert isinstance(env, HarqVectorEnv)
        return PacketTally(task, env, marks)


FAMILY = FeedbackFamily()
