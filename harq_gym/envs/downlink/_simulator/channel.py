"""Everything random about a downlink. It is drawn ahead, so it cannot depend on the actions."""

from itertools import count, islice
from typing import NamedTuple

import numpy as np

from harq_gym._ranges import any_range, draw_uniform
from harq_gym._types import Array, Bools, Floats, Ints
from harq_gym.core.backends import Backend
from harq_gym.envs.downlink._simulator.arrivals import Arrivals
from harq_gym.envs.downlink._simulator.fading import Fading
from harq_gym.envs.downlink.settings import NR_CODES
from harq_gym.envs.downlink.task import DownlinkTask
from harq_gym.phy.fading.sampling import estimate_gains


class Draws(NamedTuple):
    """The randomness of a few slots, from `first_slot` on.

    Attributes:
        gains, estimates, arrivals: (slot, user, link). An estimate is what a report is made from.
        noise: (slot, link). The decoder noise of a block that begins then: standard normal for
            the NR codes, and uniform for measured curves.
        misheard: (slot, link). Whether that slot's ACK is heard as a NACK, or its NACK as an ACK.
    """

    first_slot: int
    gains: Floats
    estimates: Floats
    arrivals: Ints
    noise: Floats
    misheard: Bools


class Channel:
    """Each source has its own generator, so that a keyword leaves the others' draws alone."""

    def __init__(self, task: DownlinkTask, backend: Backend, rng: np.random.Generator) -> None:
        self._task = task
        self._groups = backend.groups
        self._shape = (max(backend.block // task.users, 1), task.users, backend.links)
        entropy = rng.integers(2**63, size=2).tolist()
        sources = (np.random.default_rng([*entropy, source]) for source in count())
        fading, self._estimation, self._traffic, self._decoding, self._feedback = islice(sources, 5)
        (phases,) = self._traffic.spawn(1)
        self._streams = Fading(task, backend.links, fading)
        self._arrivals = Arrivals(task.traffic, backend.links, phases)

        # Of shape (user, link).
        self._mean_gains = np.tile(task.mean_gains[:, None], backend.links)
        if task.has_ranges:
            self._gain_rng, self._load_rng, self._restart_rng = islice(sources, 3)
            self._draw_ranges(np.arange(backend.links))

    def draw(self, first_slot: int) -> Draws:
        """The next few slots, repeated for each group along the axis of links."""
        task = self._task
        slots, _, links = self._shape
        self._fading = self._streams.draw(slots)
        gains, estimates = self._gains(self._fading, self._mean_gains, self._estimation)
        arrivals = self._arrivals.draw(first_slot, slots, slice(None), self._traffic)

        if task.bler:
            noise = self._decoding.random((slots, links))
        elif task.code in NR_CODES:
            noise = self._decoding.standard_normal((slots, links))
        else:
            noise = np.zeros((slots, links))

        misheard = np.zeros((slots, links), bool)
        if task.feedback_error:
            misheard = self._feedback.random((slots, links)) < task.feedback_error

        drawn: list[Array] = [gains, estimates, arrivals, noise, misheard]
        if self._groups > 1:
            drawn = [np.tile(values, self._groups) for values in drawn]
        return Draws(first_slot, *map(np.ascontiguousarray, drawn))

    def redraw(self, links: Ints, draws: Draws, slot: int) -> None:
        """Let some links draw from the ranges again, and rewrite their `draws` from `slot` on."""
        self._draw_ranges(links)
        row = slot - draws.first_slot
        fading = self._fading[row:, :, links]
        self._streams.redraw(links, fading)

        rng = self._restart_rng
        gains, estimates = self._gains(fading, self._mean_gains[:, links], rng)
        draws.gains[row:, :, links] = gains
        draws.estimates[row:, :, links] = estimates
        draws.arrivals[row:, :, links] = self._arrivals.draw(slot, len(fading), links, rng)

    def _draw_ranges(self, links: Ints) -> None:
        task = self._task
        if any_range(*task.gain_db):
            gains_db = draw_uniform(task.gain_db, len(links), self._gain_rng)
            self._mean_gains[:, links] = 10 ** (gains_db / 10)
        if task.load:
            self._arrivals.draw_loads(links, self._load_rng)

    def _gains(
        self, fading: Floats, mean_gains: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """The true gains, and their estimates."""
        gains = fading * mean_gains
        if not self._task.csi_error:
            return gains, gains
        return gains, estimate_gains(fading, self._task.csi_error, rng) * mean_gains
