"""Register the ids with Gymnasium.

This is the one place where a layer names a higher one. An id's defaults come from the solvers, so
its entry point lives beside them. Gymnasium imports it when the first environment is made.
"""

import gymnasium

from harq_gym.core.lookup import add_family
from harq_gym.envs.feedback.scenarios import SCENARIOS
from harq_gym.envs.feedback.task import CONTINUOUS, FEEDBACK, POWER, PROTOCOL, Task

_FACTORIES = {FEEDBACK: "feedback", POWER: "power", CONTINUOUS: "continuous", PROTOCOL: "protocol"}


def register() -> None:
    """Register the four ids and the scenarios."""
    add_family(Task.family_path, (*_FACTORIES, *SCENARIOS))
    for env_id in (*_FACTORIES, *SCENARIOS):
        # Data sets store this path with their environment's spec, so it cannot move.
        factory = f"harq_gym.baselines._factories:{_FACTORIES.get(env_id, 'feedback')}"
        gymnasium.register(
            env_id,
            entry_point=factory,
            vector_entry_point=f"{factory}_vector",
            kwargs=dict(SCENARIOS.get(env_id, {})),
            max_episode_steps=1000,
            # The environment checks its own actions and call order, at less cost than two wrappers.
            order_enforce=False,
            disable_env_checker=True,
        )
