"""The networks as Stable-Baselines3 policies. A saved model names its class here."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.dqn.policies import DQNPolicy
from torch import Tensor

from harq_gym._types import Array
from harq_gym.agents.downlink._inputs import Facts
from harq_gym.agents.downlink._networks import Actor, Critic, below_best, pick
from harq_gym.agents.downlink.hindsight import Hindsight
from harq_gym.envs.downlink.task import DownlinkTask

#: An action's value is this much for each unit of its score, since the scores are made for logits.
_VALUE_PER_SCORE = 0.03


class Networks(BasePolicy):
    """An actor, which never reads a user's last `hindsight` inputs, and a critic that does."""

    def __init__(
        self,
        observation_space: gym.Space[Any],
        action_space: gym.Space[Any],
        task: DownlinkTask,
        net_arch: Sequence[int],
        remembers: bool = False,
        hindsight: int = Hindsight.SIZE,
        **options: Any,
    ) -> None:
        super().__init__(observation_space, action_space, **options)
        assert observation_space.shape
        inputs = observation_space.shape[-1]
        self.actor = Actor(task, inputs - hindsight, net_arch, remembers)
        self.critic = Critic(inputs, net_arch)

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        return self.actor.best(observation)


class ActorCritic(Networks):
    """For PPO and A2C. It draws a user, and then scores and draws that user's choices alone."""

    def __init__(
        self,
        observation_space: gym.Space[Any],
        action_space: gym.Space[Any],
        lr_schedule: Schedule,
        use_sde: bool,
        activation_fn: object,
        **options: Any,
    ) -> None:
        super().__init__(observation_space, action_space, **options)
        arguments = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **arguments)

    def forward(self, obs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Random actions, the values, and the actions' log probabilities."""
        actions, log_probabilities, _ = self._play(obs, None)
        return actions, self.critic(obs), log_probabilities

    def evaluate_actions(self, obs: Tensor, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The values, the log probabilities of `actions`, and the entropies."""
        return self.critic(obs), *self._play(obs, actions)[1:]

    def predict_values(self, obs: Tensor) -> Tensor:
        """The critic's values."""
        return self.critic.forward(obs)

    def _play(self, obs: Tensor, actions: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        actor = self.actor
        count = len(self.actor.powers)
        scores, outputs = actor(obs)
        by_user = actor.masked_users(obs, scores).log_softmax(1)
        users = _draw(by_user) if actions is None else actions // count
        by_choice = actor.masked_choices(pick(obs, users), pick(outputs, users)).log_softmax(1)
        choices = _draw(by_choice) if actions is None else actions % count
        entropy = -(by_user.exp() * by_user).sum(1) - (by_choice.exp() * by_choice).sum(1)
        return users * count + choices, pick(by_user, users) + pick(by_choice, choices), entropy


class ActionValues(Networks):
    """A dueling network for DQN: the critic's value, less what an action gives up to the best."""

    def forward(self, obs: Tensor) -> Tensor:
        """The value of every action. A forbidden one is an idle slot, which exploration plays."""
        users, outputs = self.actor(obs)
        choices = self.actor.choice_scores(obs, outputs)
        scores = below_best(users)[:, :, None] + below_best(choices)
        return self.critic.forward(obs) + _VALUE_PER_SCORE * scores.flatten(1)


class DuelingPolicy(DQNPolicy):
    """DQN's pair of `ActionValues`."""

    def __init__(self, *arguments: Any, task: DownlinkTask, **options: Any) -> None:
        self._task = task
        super().__init__(*arguments, **options)

    def make_q_net(self) -> Any:
        """One of the pair."""
        return ActionValues(self.observation_space, self.action_space, self._task, self.net_arch)


class ProcessBuffer(RolloutBuffer):
    """Follows each HARQ process apart: a slot's successor is the slot one `round_trip` later.

    With one user who always sends, the slots between belong to other blocks and add only noise.

    Args:
        whole_blocks: Whether an advantage sums all of a block's attempts and stops there, in place
            of ``gae_lambda``. A critic for many kinds of link misjudges a failed block on some.
    """

    def __init__(
        self, *arguments: Any, round_trip: int, whole_blocks: bool = False, **options: Any
    ) -> None:
        self._round_trip = round_trip
        self._whole_blocks = whole_blocks
        super().__init__(*arguments, **options)

    def compute_returns_and_advantage(self, last_values: Tensor, dones: Array) -> None:
        """The last slots, whose successors are yet to be played, get no advantage."""
        values = np.vstack([self.values, last_values.numpy().T])
        advantages = np.zeros_like(values)
        lambdas = np.full_like(values, self.gae_lambda)
        if self._whole_blocks:
            lambdas[:-1] = self.observations[:, :, 0, Facts._fields.index("waiting")]
        for slot in reversed(range(len(values) - self._round_trip)):
            later = slot + self._round_trip
            future = values[later] + lambdas[later] * advantages[later]
            advantages[slot] = self.rewards[slot] + self.gamma * future - values[slot]
        self.advantages = advantages[:-1]
        self.returns = self.advantages + self.values


def _draw(log_probabilities: Tensor) -> Tensor:
    """A column for each row. This is several times faster than `torch.multinomial`."""
    cumulative = log_probabilities.exp().cumsum(1)
    return (cumulative < (1 - torch.rand(len(cumulative), 1)) * cumulative[:, -1:]).sum(1)
