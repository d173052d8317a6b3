"""What the actor of a Stable-Baselines3 policy computes, without its torch distributions.

Those check their values, which is slow and cannot be exported.
"""

from typing import Any

import gymnasium as gym
import torch
from stable_baselines3.dqn.policies import DQNPolicy
from stable_baselines3.sac.policies import SACPolicy
from torch import Tensor


def actor_outputs(policy: Any, inputs: Tensor) -> Tensor:
    """The action values, the logits, or the mean of continuous actions. SAC's is in [-1, 1]."""
    outputs: Tensor
    if isinstance(policy, DQNPolicy):
        outputs = policy.q_net(inputs)
    elif isinstance(policy, SACPolicy):
        outputs = policy.actor.get_action_dist_params(inputs)[0].tanh()
    else:
        features = policy.pi_features_extractor(inputs)
        outputs = policy.action_net(policy.mlp_extractor.forward_actor(features))
    return outputs


def likeliest_action(policy: Any, outputs: Tensor) -> Tensor:
    """The action for `actor_outputs`, in a space that is not ``Discrete``."""
    space = policy.action_space
    if isinstance(space, gym.spaces.MultiDiscrete):
        parts = torch.split(outputs, space.nvec.tolist(), 1)
        return torch.stack([part.argmax(1) for part in parts], 1)
    if isinstance(space, gym.spaces.MultiBinary):
        return (outputs > 0).float()
    outputs = outputs.reshape(-1, *space.shape)
    low = torch.tensor(space.low, dtype=torch.float32)
    high = torch.tensor(space.high, dtype=torch.float32)
    if isinstance(policy, SACPolicy):
        outputs = low + (outputs + 1) / 2 * (high - low)
    return outputs.clamp(low, high)
