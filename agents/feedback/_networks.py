"""The deep learners of the feedback family, with features and actors that suit it."""

from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from harq_gym import _extras
from harq_gym._types import Array
from harq_gym.agents._deep import DeepLearner
from harq_gym.agents.feedback._tables import Ranking, RankingLearner, state_entry
from harq_gym.agents.learner import Policies
from harq_gym.envs.feedback.task import Task

with _extras.needs("train", "Training or running a ppo, dqn, a2c or sac model"):
    import torch

    from harq_gym.agents._inference import as_batch
    from harq_gym.agents.feedback._choice import GreedyReceiver, box_scales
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

    @property
    def choices(self) -> int:
        if isinstance(self.model.policy, GainRelativePolicy):
            return GainRelativePolicy.CHOICES
        return int(self.task.levels) if self.task.actions.discrete else 1

    def _network(self, weights: dict[str, Array] | None) -> tuple[Any, dict[str, Any]]:
        return network(self._algo, self.task, weights)

    def _spaces(self) -> tuple[gym.Space[Any], gym.Space[Any]]:
        entries = len(self.task.observer.sizes)
        if self.memory:
            inputs = gym.spaces.Box(-np.inf, np.inf, (entries + self._remembered,), np.float32)
        else:
            inputs = gym.spaces.Box(0.0, 1.0, (entries,), np.float32)
        return inputs, self.task.action_space()

    def _inputs(self, rows: Array) -> Array:
        if not self.task.observer.discrete:
            return rows
        return (rows * box_scales(self.task, self._remembered)).astype(np.float32)

    def policies(self) -> Policies:
        """A policy with memory has no table."""
        return DeepLearner.policies(self) if self.memory else super().policies()

    def _anneal(self, done: float) -> None:
        super()._anneal(done)
        if isinstance(self.model.policy, BoundedGaussianPolicy):
            self.model.policy.log_std.data.clamp_(max=_WIDEST)

    @cached_property
    def greedy(self) -> GreedyReceiver:
        return GreedyReceiver(self.task, self.model.policy, self._remembered)

    def rank(self, rows: Array) -> Ranking:
        observer = self.task.observer
        if self.task.actions.discrete:
            observer.read(rows, state_entry(self.task))  # It refuses what is not this task's.
        if rows.dtype.kind != "f":  # These are bins, whatever the task's form.
            rows = observer.observations(rows)
        with torch.no_grad():
            best = self.greedy.rank(as_batch(rows))
        return lambda bias: best(bias).numpy()
