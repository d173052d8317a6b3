"""What the downlink offers the tools."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from gymnasium.vector import VectorEnv

from harq_gym.core.family import Family
from harq_gym.envs.downlink.env import DownlinkVectorEnv
from harq_gym.envs.downlink.ids import KEYWORDS
from harq_gym.envs.downlink.keywords import make_task
from harq_gym.envs.downlink.scores import DownlinkTally
from harq_gym.envs.downlink.task import DownlinkTask


class DownlinkFamily(Family[DownlinkTask]):
    """The tasks whose agent is the transmitter."""

    keywords = KEYWORDS
    list_keywords: ClassVar[Mapping[str, int]] = {"gain_db": 2, "rates": 2, "powers": 2, "bler": 3}
    derived_keywords = ("price",)
    layout_keywords = (
        *("users", "rates", "powers", "max_attempts"),
        *("cqi", "cqi_period", "cqi_delay", "cqi_history", "packet_size", "deadline"),
    )
    observation_keywords = ("cqi_history",)

    def make_task(self, env_id: str, **keywords: Any) -> DownlinkTask:
        return make_task(env_id, **keywords)

    def vector(self, task: DownlinkTask, links: int) -> DownlinkVectorEnv:
        return DownlinkVectorEnv(task, links, max_episode_steps=None)

    def tally(
        self, task: DownlinkTask, env: VectorEnv[Any, Any, Any], marks: Sequence[int]
    ) -> DownlinkTally:
        assert isinstance(env, DownlinkVectorEnv)
        return DownlinkTally(task, env, marks)


FAMILY = DownlinkFamily()
