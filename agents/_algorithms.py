"""From an algorithm's name to its learner."""

from typing import Any

from harq_gym._types import Array
from harq_gym.agents.learner import Learner
from harq_gym.agents.learning import learning
from harq_gym.core.task import BaseTask


def make_learner(
    algo: str,
    task: BaseTask,
    settings: dict[str, Any],
    seed: int,
    weights: dict[str, Array] | None = None,
) -> Learner:
    """Return a learner, untrained or with stored `weights`. Only the deep ones import torch."""
    if learner := learning(task).learner(algo, task, settings, seed, weights):
        return learner
    from harq_gym.agents._plain import PlainLearner

    return PlainLearner(algo, task, settings, seed, weights)
