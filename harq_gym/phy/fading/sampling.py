"""Gains as a simulator takes them: checked, and estimated with an error."""

import numpy as np

from harq_gym._types import Floats
from harq_gym.phy.fading.process import Stream


def draw_gains(stream: Stream, slots: int, links: int) -> Floats:
    """The next gains of a stream, which may be a user's own and so is not trusted."""
    gains = np.ascontiguousarray(stream.draw(slots), dtype=float)
    shape = (slots, links)
    if gains.shape != shape or not (gains.min() >= 0 and gains.max() < 1e30):
        raise ValueError(
            f"fading must draw finite, non-negative gains of shape (slots, links) = {shape}; "
            f"got shape {gains.shape}, from {gains.min()} to {gains.max()}"
        )
    return gains


def estimate_gains(gains: Floats, error: float, rng: np.random.Generator) -> Floats:
    """|ĥ|², where ĥ = √(1 - `error`) h + √`error` w, and w is unit complex noise."""
    # The noise is circular, so the phase of h can be taken as zero.
    noise = rng.normal(0, np.sqrt(error / 2), (*gains.shape, 2))
    estimates: Floats = (np.sqrt((1 - error) * gains) + noise[..., 0]) ** 2 + noise[..., 1] ** 2
    return estimates
