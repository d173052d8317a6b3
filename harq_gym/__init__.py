"""Gymnasium environments for HARQ power control over block-fading channels.

Importing this package registers the ids in `ENV_IDS` and `SCENARIOS`.
"""

import gymnasium

from harq_gym.codebook import Codebook
from harq_gym.env import HarqEnv
from harq_gym.policy import Policy, TablePolicy
from harq_gym.scenarios import SCENARIOS
from harq_gym.task import ENV_IDS, Task
from harq_gym.vector import HarqVectorEnv

__version__ = "0.2.0"
__all__ = [
    "ENV_IDS",
    "SCENARIOS",
    "Codebook",
    "HarqEnv",
    "HarqVectorEnv",
    "Policy",
    "TablePolicy",
    "Task",
]

_FACTORIES = dict(zip(ENV_IDS, ("feedback", "power", "continuous"), strict=True))
for _env_id in (*ENV_IDS, *SCENARIOS):
    _factory = f"harq_gym.baselines._factories:{_FACTORIES.get(_env_id, 'feedback')}"
    gymnasium.register(
        _env_id,
        entry_point=_factory,
        vector_entry_point=f"{_factory}_vector",
        kwargs=dict(SCENARIOS.get(_env_id, {})),
        max_episode_steps=1000,
        # The environment checks its own actions and call order, at less cost than two wrappers.
        order_enforce=False,
        disable_env_checker=True,
    )
