"""Everything random about a link. It is drawn ahead, so it cannot depend on the actions."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from harq_gym._simulator.backends import Backend
from harq_gym._types import Floats, Values

if TYPE_CHECKING:
    from harq_gym.task import Task

#: A slot's true gain, its estimate, and uniform draws for the feedback and for the decoder.
Draw = tuple[Values, Values, Values, Values]


class Channel:
    """Each source has its own generator, so that an option leaves the others' draws alone."""

    def __init__(self, task: Task, backend: Backend, rng: np.random.Generator) -> None:
        self._backend, self._impairments = backend, task.impairments
        self._entropy = rng.integers(2**63, size=2).tolist()
        self._generators: dict[int, np.random.Generator] = {}
        self._stream = task.fading.start(self._generator(0), backend.links)
        delay = task.impairments.csi_delay
        self._past = self._gains(delay) if delay else None

    def draw(self) -> list[Draw]:
        """Return the next block of slots, the latest first."""
        backend, impairments = self._backend, self._impairments
        gains = self._gains(backend.block)
        estimates = self._estimate(gains)
        rows = backend.rows(gains)
        columns = [rows, rows if estimates is gains else backend.rows(estimates)]
        random_decoding = impairments.blocklength or impairments.bler
        for source, needed in ((2, impairments.feedback_error), (3, random_decoding)):
            columns.append(
                backend.rows(self._generator(source).random(gains.shape)) if needed else rows
            )
        return list(zip(*columns, strict=True))[::-1]

    def _generator(self, source: int) -> np.random.Generator:
        if source not in self._generators:
            self._generators[source] = np.random.default_rng([*self._entropy, source])
        return self._generators[source]

    def _gains(self, slots: int) -> Floats:
        gains = np.ascontiguousarray(self._stream.draw(slots), dtype=float)
        shape = (slots, self._backend.links)
        if gains.shape != shape or not (gains.min() >= 0 and gains.max() < 1e30):
            raise ValueError(
                f"fading must draw finite, non-negative gains of shape (slots, links) = {shape}; "
                f"got shape {gains.shape}, from {gains.min()} to {gains.max()}"
            )
        return gains

    def _estimate(self, gains: Floats) -> Floats:
        slots = len(gains)
        if self._past is not None:
            joined = np.concatenate([self._past, gains])
            gains, self._past = joined[:slots], joined[slots:]
        if error := self._impairments.csi_error:
            # The noise is circular, so the phase of h can be taken as zero.
            noise = self._generator(1).normal(0, np.sqrt(error / 2), (*gains.shape, 2))
            gains = (np.sqrt((1 - error) * gains) + noise[..., 0]) ** 2 + noise[..., 1] ** 2
        return gains
