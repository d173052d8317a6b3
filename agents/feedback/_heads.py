"""Stable-Baselines3 actors for the continuous id. A saved model names its class here."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule

#: Powers on offer, as shares of the power that just decodes at the observed gain.
_SHARES = torch.tensor([0, 0.1, 0.2, 0.35, 0.5, 0.7, 1], dtype=torch.float64)
#: Powers with a margin, as shares of the way in dB from that power to the peak.
_MARGINS = torch.tensor([0.15, 0.4, 1], dtype=torch.float64)
#: Added to an action, so that rounding it to float32 never sends too little.
_ROUNDING = 2.4e-7


def action_for(shares: torch.Tensor) -> torch.Tensor:
    """The float32 actions that send at least these shares of the peak power, or else the peak."""
    rounded_up = (2 * shares.sqrt() - 1 + _ROUNDING).clamp(max=1)
    return torch.where(shares > 0, rounded_up, -1).float()


class GainRelativePolicy(ActorCriticPolicy):
    """Chooses among multiples of the power that would just decode at the observed gain.

    A Gaussian actor must cross powers that cost much and decode nothing, and at low SNR it falls
    silent. Here decoding is one choice away. What it returns is still the continuous action.

    Args:
        peak_gain: The scaled gain from which the peak power decodes.
        fading_edges: The edges of the observation's gain bins, or None if it has none.
    """

    CHOICES = len(_SHARES) + len(_MARGINS)

    def __init__(
        self,
        observation_space: gym.Space[Any],
        action_space: gym.Space[Any],
        lr_schedule: Schedule,
        peak_gain: float,
        fading_edges: Sequence[float] | None,
        **options: Any,
    ) -> None:
        choices = gym.spaces.Discrete(self.CHOICES)
        super().__init__(observation_space, choices, lr_schedule, **options)
        self.action_space = action_space
        self._peak_gain = peak_gain
        self._fading_edges = fading_edges
        self._floors = None if fading_edges is None else torch.tensor(np.append(0, fading_edges))

    def candidates(self, obs: PyTorchObs) -> torch.Tensor:
        """The continuous action of each (observation, choice). No two in a row are equal."""
        assert isinstance(obs, torch.Tensor)
        entry = obs[:, 1:2].double()
        if self._floors is None:
            entry = entry * (1 - 2.0**-23)  # The entry was rounded to float32, perhaps upwards.
            gain = entry / (1 - entry)
        else:
            gain = self._floors.to(obs.device)[(entry * (len(self._floors) - 1)).round().long()]
        needed = (self._peak_gain / gain).clamp(1e-12, 0.999)
        shares = _SHARES.to(obs.device)
        margins = _MARGINS.to(obs.device)
        powers = torch.cat([needed * shares, needed ** (1 - margins)], dim=1)
        return action_for(powers)

    def forward(
        self, obs: torch.Tensor, deterministic: bool = False
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        choices, values, log_probabilities = super().forward(obs, deterministic)
        return self.candidates(obs).gather(1, choices), values, log_probabilities

    def evaluate_actions(
        self, obs: PyTorchObs, actions: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor | None]:
        return super().evaluate_actions(obs, (self.candidates(obs) - actions).abs().argmin(dim=1))

    def _predict(self, observation: PyTorchObs, deterministic: bool = False) -> torch.Tensor:
        choices = super()._predict(observation, deterministic)
        return self.candidates(observation).gather(1, choices[:, None])

    def _get_constructor_parameters(self) -> dict[str, Any]:
        ours = {"peak_gain": self._peak_gain, "fading_edges": self._fading_edges}
        return {**super()._get_constructor_parameters(), **ours}


class BoundedGaussianPolicy(ActorCriticPolicy):
    """A Gaussian actor whose mean stays inside [-1, 1]. Runs of format version 1 have it."""

    def _build(self, lr_schedule: Schedule) -> None:
        super()._build(lr_schedule)
        self.action_net = torch.nn.Sequential(self.action_net, torch.nn.Softsign())
