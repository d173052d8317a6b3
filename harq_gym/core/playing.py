"""What a family of tasks must offer: to make its tasks, and to play them on many links."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Generic

from gymnasium.vector import VectorEnv

from harq_gym.core.masks import MaskedLinks, MaskWrappers
from harq_gym.core.tally import Tally
from harq_gym.core.task import BaseTask, TaskT
from harq_gym.core.vector import LinkVectorEnv


class Playing(ABC, Generic[TaskT]):
    """The required part of a `harq_gym.families.family.Family`.

    Attributes:
        keywords: Those of ``gym.make``, or None if only the environment knows them.
    """

    keywords: ClassVar[tuple[str, ...] | None] = None

    @abstractmethod
    def make_task(self, env_id: str, **keywords: Any) -> TaskT:
        """The task of ``gym.make(env_id, **keywords)``."""

    @abstractmethod
    def vector(self, task: TaskT, links: int) -> VectorEnv[Any, Any, Any]:
        """Independent links that never stop. Each step's `info` holds an array for each key."""

    def masked_vector(
        self, task: TaskT, links: int, wrappers: MaskWrappers | None
    ) -> VectorEnv[Any, Any, Any]:
        """`vector` for a policy that takes action masks: those of `wrappers`, or the task's."""
        env = self.vector(task, links)
        if wrappers is None:
            return env
        assert isinstance(env, LinkVectorEnv)
        return MaskedLinks(env, wrappers)

    def tally(self, task: TaskT, env: VectorEnv[Any, Any, Any], marks: Sequence[int]) -> Tally:
        """What adds up the play of `env`, which `vector` made, unwrapped, for a score."""
        return Tally(task, env.num_envs, marks)

    def evaluation_slots(self, task: TaskT) -> int:
        """How many slots `evaluate` counts unless it is told."""
        return 4_000_000


def playing(task: BaseTask) -> Playing[Any]:
    """How a task's family plays it."""
    family: Playing[Any] = task.family
    return family
