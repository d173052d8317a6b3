"""The entry points of the registered ids. They live here because defaults come from solvers."""

from typing import Any

from gymnasium.vector import AutoresetMode

from harq_gym.baselines.feedback.defaults import make_task
from harq_gym.envs.feedback.env import HarqEnv
from harq_gym.envs.feedback.task import ENV_IDS, PROTOCOL
from harq_gym.envs.feedback.vector import HarqVectorEnv


class _Factory:
    metadata = HarqEnv.metadata  # `gym.make` reads the render modes here.

    def __init__(self, env_id: str) -> None:
        self._env_id = env_id

    def __call__(self, render_mode: str | None = None, **settings: Any) -> HarqEnv:
        return HarqEnv(make_task(self._env_id, **settings), render_mode)

    def vector(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = 1000,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        **settings: Any,
    ) -> HarqVectorEnv:
        task = make_task(self._env_id, **settings)
        return HarqVectorEnv(task, num_envs, max_episode_steps, autoreset_mode, render_mode)


feedback, power, continuous = map(_Factory, ENV_IDS)
protocol = _Factory(PROTOCOL)
protocol_vector = protocol.vector
feedback_vector, power_vector, continuous_vector = feedback.vector, power.vector, continuous.vector
