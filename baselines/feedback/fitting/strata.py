"""Stratified sampling of deep fades, so that rare losses can be counted in a short trial."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from harq_gym._types import Floats
from harq_gym.phy.fading import Law, Process, Stream


def stratified(
    fading: Process, rng: np.random.Generator, slots: int, links: int, factor: int, window: int
) -> tuple[Process, Floats]:
    """Draw `factor` times too many links, and keep mostly those with the deepest fades.

    The links are ranked by their least total gain over `window` slots and cut into strata, narrow
    at the bad end. One is kept from each, so weighted means are unbiased for any process.

    Returns:
        A process that replays the kept gains, and each link's weight. The weights' mean is 1.
    """
    gains = np.asarray(fading.start(rng, links * factor).draw(slots))
    totals = gains[window - 1 :].copy()
    for lag in range(1, window):
        totals += gains[window - 1 - lag : -lag]
    ranks = np.arange(links + 1)
    edges = ranks + np.rint(links * (factor - 1) * (ranks / links) ** 4).astype(int)
    kept = np.argsort(totals.min(axis=0))[rng.integers(edges[:-1], edges[1:])]
    return _Replay(fading, gains[:, kept]), np.diff(edges) / factor


@dataclass(eq=False)
class _Replay(Process):
    """Recorded gains, which are also their own stream. They can be played once."""

    source: Process
    gains: Floats
    position: int = 0

    def start(self, rng: np.random.Generator, links: int) -> Stream:
        return self

    def draw(self, slots: int) -> Floats:
        self.position += slots
        return self.gains.take(range(self.position - slots, self.position), axis=0, mode="wrap")

    @property
    def marginal(self) -> Law | None:
        return self.source.marginal
