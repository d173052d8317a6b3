"""The first layer of the deep learners."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import torch
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor


class HatFeatures(BaseFeaturesExtractor):
    """Spreads each entry of the observation over triangular bumps, at a fine and a coarse scale.

    Rewards jump at decoding thresholds, and at low SNR only a few rare bins are worth sending in.
    On the raw entries a network learns silence from the common bins and applies it to all. Local
    features let each bin keep its own answer. The `history` past gains get coarse bumps only.

    What a memory adds after the entries passes unchanged.
    """

    def __init__(
        self,
        observation_space: gym.Space[Any],
        sizes: Sequence[int | None],
        history: int | None = None,
    ) -> None:
        # Models that were saved without `history` have three entries before the past gains.
        present = 3 if history is None else len(sizes) - history
        bumps = []  # (entry, slope, offset)
        for entry, size in enumerate(sizes):
            steps = min((size or 64) - 1, 127)
            coarse = min(steps, max(steps // 6, 2))
            scales = {steps, coarse} if entry < present else {min(steps, 8)}
            bumps += [(entry, scale, knot) for scale in sorted(scales) for knot in range(scale + 1)]
        assert observation_space.shape
        self._entries = len(sizes)
        self._remembered = observation_space.shape[0] - len(sizes)
        super().__init__(observation_space, len(bumps) + self._remembered)
        entries, slopes, knots = torch.tensor(bumps).T
        self._slopes = (torch.arange(len(sizes))[:, None] == entries) * slopes.float()
        self._offsets = -knots.float()

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        shown = observations[:, : self._entries]
        with torch.no_grad():
            bumps = torch.addmm(self._offsets, shown, self._slopes).abs_().neg_().add_(1).relu_()
        if not self._remembered:
            return bumps
        return torch.cat([bumps, observations[:, self._entries :]], 1)
