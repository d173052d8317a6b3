"""Register the ids with Gymnasium.

This is the one place where a layer names a higher one. A feedback id's defaults come from the
solvers, so its entry point lives beside them. Gymnasium imports an entry point when the first
environment is made. Data sets store its path with their environment's spec, so it cannot move.
"""

import json
from pathlib import Path
from typing import Any

import gymnasium

from harq_gym.core.lookup import add_family, add_named_task
from harq_gym.envs.downlink import ids as downlink
from harq_gym.envs.feedback.scenarios import SCENARIOS
from harq_gym.envs.feedback.task import CONTINUOUS, FEEDBACK, POWER, PROTOCOL, Task

_FEEDBACK = {FEEDBACK: "feedback", POWER: "power", CONTINUOUS: "continuous", PROTOCOL: "protocol"}
_DOWNLINK = {
    downlink.LINK_ADAPTATION: "link_adaptation",
    downlink.DEADLINE: "deadline",
    downlink.SCHEDULER: "scheduler",
}


def register() -> None:
    """Register both families' ids, the scenarios, and an id for each task of a suite."""
    add_family(Task.family_path, (*_FEEDBACK, *SCENARIOS))
    for env_id in (*_FEEDBACK, *SCENARIOS):
        factory = f"harq_gym.baselines._factories:{_FEEDBACK.get(env_id, 'feedback')}"
        _register(env_id, factory, dict(SCENARIOS.get(env_id, {})))
    add_family(downlink.FAMILY_PATH, downlink.ENV_IDS)
    for env_id, name in _DOWNLINK.items():
        _register(env_id, f"harq_gym.envs.downlink.env:{name}", {})
    # A task's id is for ever, so these are listed, and not derived from the suites' files.
    for name, task in json.loads(Path(__file__).with_name("suite_tasks.json").read_bytes()).items():
        base = gymnasium.spec(task["env_id"])
        add_named_task(name, base.id, task["kwargs"])
        _register(name, str(base.entry_point), base.kwargs | task["kwargs"])


def _register(env_id: str, factory: str, keywords: dict[str, Any]) -> None:
    gymnasium.register(
        env_id,
        entry_point=factory,
        vector_entry_point=f"{factory}_vector",
        kwargs=keywords,
        max_episode_steps=1000,
        # The environment checks its own actions and call order, at less cost than two wrappers.
        order_enforce=False,
        disable_env_checker=True,
    )
