"""A user's own environment, which offers the task interface and nothing more."""

from collections.abc import Sequence
from typing import Any

from gymnasium.vector import VectorEnv

from harq_gym.core.masks import MaskWrappers
from harq_gym.core.own_episodes import EpisodeTally
from harq_gym.core.own_task import OwnTask
from harq_gym.families.family import Family

#: Links that are stepped one at a time in Python get shorter runs than the package's own.
_SHORTER = {"slots": 300_000, "links": 32, "calibration_slots": 200_000, "curve_slots": 5000}
#: Nothing is known of the price but its scale, so it moves early, fast and far.
_PRICE = {"price_step": 0.1, "price_warmup": 0.1, "price_span": 100.0}
_PPO = {"batch_size": 256, "learning_rate": 0.003, "ent_coef": 0.05, "gae_lambda": 0.8}
_BY_LEARNER: dict[str, dict[str, Any]] = {
    "ppo": _PPO,
    "ppo-memory": _PPO | {"gamma": 0.95, "n_epochs": 3},
    "a2c": {"learning_rate": 0.003, "ent_coef": 0.05, "gae_lambda": 0.8},
    "dqn": {"batch_size": 256, "learning_starts": 2000, "target_update_interval": 2000},
    "sac": {"slots": 100_000, "learning_starts": 2000},
}


class OwnFamily(Family[OwnTask]):
    def make_task(self, env_id: str, **keywords: Any) -> OwnTask:
        return OwnTask.make(env_id, keywords)

    def vector(self, task: OwnTask, links: int) -> VectorEnv[Any, Any, Any]:
        return task.vector(links)

    def masked_vector(
        self, task: OwnTask, links: int, wrappers: MaskWrappers | None
    ) -> VectorEnv[Any, Any, Any]:
        return task.masked_vector(links, wrappers)

    def tally(
        self, task: OwnTask, env: VectorEnv[Any, Any, Any], marks: Sequence[int]
    ) -> EpisodeTally:
        return EpisodeTally(task, env.num_envs, marks, task.time_limit)

    def evaluation_slots(self, task: OwnTask) -> int:
        return super().evaluation_slots(task) if task.has_vector_form else 400_000

    def learner_settings(self, algo: str, task: OwnTask) -> dict[str, Any]:
        return _SHORTER | _PRICE | _BY_LEARNER.get(algo, {})


FAMILY = OwnFamily()
