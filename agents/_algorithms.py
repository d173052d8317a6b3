"""From an algorithm's name to its learner."""

from typing import Any

from harq_gym._types import Array
from harq_gym.agents.feedback._tabular import TabularLearner
from harq_gym.agents.learner import Learner
from harq_gym.envs.feedback.task import Task


def make_learner(
    algo: str,
    task: Task,
    settings: dict[str, Any],
    seed: int,
    weights: dict[str, Array] | None = None,
) -> Learner:
    """Return a learner, untrained or with stored `weights`. Only the deep ones import torch."""
    if algo == "tabular":
        return TabularLearner(task, settings, seed, weights)
    from harq_gym.agents._deep import DeepLearner

    return DeepLearner(algo, task, settings, seed, weights)
