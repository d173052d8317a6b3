"""The packets that arrive for every user of every link."""

import numpy as np

from harq_gym._ranges import any_range, draw_uniform, middle
from harq_gym._types import Floats, Ints
from harq_gym.envs.downlink._simulator.compiling import Loop
from harq_gym.envs.downlink._simulator.poisson import fill_poisson_counts, poisson_counts
from harq_gym.envs.downlink.traffic import Traffic
from harq_gym.phy.arrivals import ArrivalTrace


class Arrivals:
    """Each link's loads, and where it is in its period or its trace.

    Args:
        rng: For the phases.
    """

    def __init__(self, traffic: Traffic, links: int, rng: np.random.Generator) -> None:
        self._traffic = traffic
        self._has_ranges = any_range(*traffic.loads)
        self._fill_poisson_counts = Loop(fill_poisson_counts)
        # Both are of shape (user, link). A phase is from 0 to 1.
        self._loads = np.tile([[middle(load)] for load in traffic.loads], links)
        self._phases = rng.random(self._loads.shape)

    def draw_loads(self, links: Ints, rng: np.random.Generator) -> None:
        """Let some links draw from the ranges."""
        self._loads[:, links] = draw_uniform(self._traffic.loads, len(links), rng)

    def draw(
        self, first_slot: int, slots: int, links: Ints | slice, rng: np.random.Generator
    ) -> Ints:
        """The arrivals of some links, of shape (slot, user, link)."""
        loads = self._loads[:, links]
        counts = np.zeros((slots, *loads.shape), np.int64)
        if not self._traffic.queued.any():
            return counts

        # Every user has draws, so that changing one user's traffic leaves the others' alone.
        uniform = rng.random(counts.shape)
        if all(kind == "poisson" for kind in self._traffic.arrivals) and not np.ptp(loads):
            return self._poisson(loads, uniform)
        times = np.arange(first_slot, first_slot + slots + 1)[:, None]
        for user, kind in enumerate(self._traffic.arrivals):
            phases = self._phases[user, links]
            if isinstance(kind, ArrivalTrace):
                offsets = (phases * len(kind.replayed())).astype(np.int64)
                counts[:, user] = kind.replayed().take(offsets + times[:-1], mode="wrap")
            elif kind == "periodic":
                counts[:, user] = np.diff(np.floor(phases + loads[user] * times), axis=0)
            elif kind == "bernoulli":
                counts[:, user] = uniform[:, user] < loads[user]
            elif kind == "poisson":
                counts[:, [user]] = self._poisson(loads[[user]], uniform[:, [user]])
        return counts

    def _poisson(self, loads: Floats, uniform: Floats) -> Ints:
        """For users whose `loads` are all equal, unless they come from ranges."""
        if not self._has_ranges:
            return poisson_counts(float(loads[0, 0]), uniform)
        counts = np.empty(uniform.shape, np.int64)
        contiguous = np.ascontiguousarray
        self._fill_poisson_counts.run(contiguous(loads), contiguous(uniform), counts)
        return counts
