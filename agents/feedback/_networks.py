"""The deep learners of the feedback family, with features and actors that suit it."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from harq_gym import _extras
from harq_gym._types import Array
from harq_gym.agents._deep import DeepLearner
from harq_gym.agents._training_links import RewardFunction, TrainingLinks
from harq_gym.agents.feedback._tables import Ranking, RankingLearner, state_entry
from harq_gym.envs.feedback.task import Task

with _extras.needs("train", "Training or running a ppo, dqn, a2c or sac model"):
    import torch

    from harq_gym.agents._greedy import as_batch
    from harq_gym.agents.feedback._choice import GreedyReceiver
    from harq_gym.agents.feedback._features import HatFeatures
    from harq_gym.agents.feedback._heads import BoundedGaussianPolicy, GainRelativePolicy

#: The largest log standard deviation of a Gaussian policy. Its entropy has no maximum, so the
#: bonus would widen it until every action is clipped and the mean no longer learns.
_WIDEST = -0.7


def _actor(algo: str, task: Task, weights: dict[str, Array] | None) -> tuple[Any, dict[str, Any]]:
    """The class of the policy network, and its own arguments."""
    if task.actions.discrete or algo == "sac":
        return "MlpPolicy", {}
    if weights and "log_std" in weights:
        return BoundedGaussianPolicy, {}
    edges = task.observer.fading_edges
    return GainRelativePolicy, {
        "peak_gain": task.theta / task.max_power,
        "fading_edges": None if edges is None else edges.tolist(),
    }


def network(
    algo: str, task: Task, weights: dict[str, Array] | None = None
) -> tuple[Any, dict[str, Any]]:
    """The class of the policy network and its arguments, with the features."""
    actor, options = _actor(algo, task, weights)
    features = {"sizes": task.observer.sizes, "history": task.history}
    return actor, {
        "features_extractor_class": HatFeatures,
        "features_extractor_kwargs": features,
        **options,
    }


class DeepReceiver(RankingLearner, DeepLearner):
    """It always learns on the ``"box"`` form of the observation."""

    @cached_property
    def _box(self) -> Task:
        return replace(self.task, observation="box")

    @property
    def choices(self) -> int:
        if isinstance(self.model.policy, GainRelativePolicy):
            return GainRelativePolicy.CHOICES
        return int(self.task.levels) if self.task.actions.discrete else 1

    def _network(self, weights: dict[str, Array] | None) -> tuple[Any, dict[str, Any]]:
        return network(self._algo, self.task, weights)

    def _links(self, reward_function: RewardFunction | None = None) -> TrainingLinks:
        spaces = self._box.observation_space(), self._box.action_space()
        return TrainingLinks(
            self._box, self._settings["links"], spaces, np.asarray, reward_function
        )

    def _anneal(self, done: float) -> None:
        super()._anneal(done)
        if isinstance(self.model.policy, BoundedGaussianPolicy):
            self.model.policy.log_std.data.clamp_(max=_WIDEST)

    @cached_property
    def greedy(self) -> GreedyReceiver:
        return GreedyReceiver(self.task, self.model.policy)

    def rank(self, rows: Array) -> Ranking:
        observer = self.task.observer
        if self.task.actions.discrete:
            observer.read(rows, state_entry(self.task))  # It refuses what is not this task's.
        if rows.dtype.kind != "f":  # These are bins, whatever the task's form.
            rows = observer.observations(rows)
        with torch.no_grad():
            best = self.greedy.rank(as_batch(rows))
        return lambda bias: best(bias).numpy()
