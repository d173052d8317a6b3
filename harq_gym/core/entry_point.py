"""What Gymnasium calls to make an id's single and vector environments."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from gymnasium.vector import AutoresetMode

from harq_gym.core.env import LinkEnv
from harq_gym.core.vector import LinkVectorEnv


@dataclass(frozen=True)
class EntryPoint:
    """Calling it makes one link of `env_id`, and `vector` makes many."""

    env_id: str
    make_task: Callable[..., Any]
    single: type[LinkEnv[Any, Any]]
    batch: type[LinkVectorEnv[Any, Any]]

    metadata = LinkEnv.metadata  # `gym.make` reads the render modes here.

    def __call__(self, render_mode: str | None = None, **keywords: Any) -> LinkEnv[Any, Any]:
        return self.single(self.make_task(self.env_id, **keywords), render_mode)

    def vector(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = 1000,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        **keywords: Any,
    ) -> LinkVectorEnv[Any, Any]:
        task = self.make_task(self.env_id, **keywords)
        return self.batch(task, num_envs, max_episode_steps, autoreset_mode, render_mode)
