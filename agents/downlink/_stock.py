"""Our features and actor for a stock Stable-Baselines3 model, on the task's own observations.

A saved model names its classes here.
"""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym

from harq_gym import _extras
from harq_gym.envs.downlink.task import DownlinkTask

with _extras.needs("train", "Our features for another model"):
    from stable_baselines3.common.policies import ActorCriticPolicy
    from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
    from stable_baselines3.common.type_aliases import Schedule
    from torch import Tensor, nn

    from harq_gym.agents.downlink._inputs import FACTS, ActorInputs
    from harq_gym.agents.downlink._networks import Actor, Critic, below_best


class UserFeatures(BaseFeaturesExtractor):
    """Each user's `ActorInputs`, end to end. The unscaled `facts` suit only our own actor."""

    def __init__(
        self, observation_space: gym.Space[Any], task: DownlinkTask, facts: bool = False
    ) -> None:
        assert observation_space.shape
        inputs = ActorInputs(task, observation_space.shape[0] - len(task.observer.names))
        first = 0 if facts else FACTS
        super().__init__(observation_space, task.users * (inputs.size - first))
        self.task = task
        self._inputs = inputs
        self._first = first

    def forward(self, observations: Tensor) -> Tensor:
        observations = observations.detach().float()
        shown = observations[:, : len(self.task.observer.names)]  # A memory may have added more.
        self.task.observer.read(shown.cpu().numpy())  # It refuses normalized ones.
        inputs: Tensor = self._inputs(observations)
        return inputs[:, :, self._first :].flatten(1)


class _Heads(nn.Module):
    """It stands in for the MLPs of a policy, and gives the logits and the values themselves."""

    def __init__(
        self, task: DownlinkTask, features: int, pi: Sequence[int], vf: Sequence[int]
    ) -> None:
        super().__init__()
        inputs = features // task.users
        self._shape = task.users, inputs
        self.actor = Actor(task, inputs, pi)
        self.critic = Critic(inputs, vf)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_actor(features), self.forward_critic(features)

    def forward_actor(self, features: Tensor) -> Tensor:
        inputs = features.reshape(-1, *self._shape)
        scores, outputs = self.actor(inputs)
        users = below_best(self.actor.masked_users(inputs, scores))
        choices = below_best(self.actor.masked_choices(inputs, outputs))
        return (users[:, :, None] + choices).flatten(1)

    def forward_critic(self, features: Tensor) -> Tensor:
        return self.critic.forward(features.reshape(-1, *self._shape))


class SharedActorPolicy(ActorCriticPolicy):
    """Our `Actor`, which respects the masks, and our `Critic`, which here has no hindsight."""

    def _build(self, lr_schedule: Schedule) -> None:
        features = self.features_extractor
        widths = self.net_arch
        assert isinstance(features, UserFeatures)
        hidden = widths if isinstance(widths, dict) else {"pi": widths, "vf": widths}
        self.mlp_extractor = _Heads(features.task, self.features_dim, **hidden)  # type: ignore[assignment]
        self.action_net = self.value_net = nn.Identity()  # type: ignore[assignment]
        arguments = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **arguments)
