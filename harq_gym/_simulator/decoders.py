"""Whether a packet decodes, and what is left of it for the next attempt."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from harq_gym._simulator.backends import Backend
from harq_gym._types import Values
from harq_gym.codes.modulation import MODULATIONS
from harq_gym.observation import DECODED, LEAST_DEFICIT

if TYPE_CHECKING:
    from harq_gym.task import Task


class IdealDecoder:
    """The paper's capacity-achieving code.

    Attributes:
        deficit: ξ, or `DECODED`.
    """

    def __init__(self, task: Task, backend: Backend) -> None:
        self._absorb, self._maximum = task.combining.absorb, backend.maximum
        self._theta, self._one = backend.constant(task.theta), backend.constant(1.0)
        # NumPy's maximum is vectorised only between whole arrays.
        self._least, self._decoded = backend.full(LEAST_DEFICIT), backend.full(DECODED)
        self._lingers = not task.free_ack  # whether a decoded packet can take another slot
        self.deficit: Values = backend.full(1.0)

    def receive(
        self, gain: Values, power: Values, threshold: Values, draw: Values
    ) -> tuple[Values, Values]:
        """Take in a slot. Return whether the packet is decoded, and whether this slot did it."""
        deficit = self.deficit
        # The observation bins this same quotient on these same thresholds, so the two agree.
        decoded = gain / deficit >= threshold
        left = self._maximum(self._absorb(deficit, gain * power, self._theta), self._least)
        return self._record(decoded, left)

    def _record(self, decoded: Values, left: Values) -> tuple[Values, Values]:
        if not self._lingers:
            self.deficit = left
            return decoded, decoded
        earlier = self.deficit < self._least
        decoded = decoded | earlier
        # `where` is far slower than this product.
        self.deficit = self._maximum(left * (decoded ^ True), self._decoded)
        return decoded, decoded ^ earlier

    def clear(self, done: Values) -> None:
        """Begin a new packet where `done` is true."""
        self.deficit = self._maximum(self.deficit, done * self._one)


class PracticalDecoder(IdealDecoder):
    """A real constellation, a finite blocklength or a measured error curve.

    A packet keeps one uniform draw for all its attempts, and decodes once its error probability
    falls below it. The attempts share their noise, so the chance of failing them all is the last
    error probability and not the product. ALO discards each attempt, and so draws afresh.
    """

    def __init__(self, task: Task, backend: Backend) -> None:
        super().__init__(task, backend)
        impairments, self._where = task.impairments, backend.where
        self._native, self._combining, self._rate = backend.native, task.combining, task.rate
        self._modulation, self._bler = MODULATIONS[impairments.modulation], impairments.bler
        self._symbols = (impairments.blocklength or 0) * (1 - impairments.pilot_fraction)
        self._total: Values = backend.full(0.0)  # of SNR or information, as the rule has it
        self._dispersion: Values = backend.full(0.0)
        self._draw: Values = backend.full(0.0)
        self._fresh: Values = backend.full(True)

    def receive(
        self, gain: Values, power: Values, threshold: Values, draw: Values
    ) -> tuple[Values, Values]:
        modulation, accumulates = self._modulation, self._combining.accumulates
        fresh = self._fresh | (accumulates == "nothing")
        self._draw = self._where(fresh, draw, self._draw)
        snr, total = gain * power, self._where(fresh, 0.0, self._total)
        if accumulates == "information":
            information = self._total = total + modulation.information(snr)
            progress = information / self._rate
        else:
            snr = self._total = total + snr
            information = modulation.information(snr)
            progress = snr / self._theta if accumulates == "snr" else 0 * snr

        if self._symbols:
            from scipy.special import ndtri

            kept = self._where(fresh | (accumulates == "snr"), 0.0, self._dispersion)
            self._dispersion = kept + modulation.dispersion(snr)
            spread = np.sqrt(self._dispersion / self._symbols)
            decoded = information + spread * ndtri(self._draw + 1e-300) >= self._rate
        elif self._bler is not None:
            effective = modulation.snr_for(information) if accumulates == "information" else snr
            decoded = np.greater_equal(self._draw, self._bler(effective))
        else:
            decoded = information >= self._rate

        self._fresh = False
        left = np.clip(
            self._combining.deficit(np.minimum(progress, 1), self._theta), LEAST_DEFICIT, 1
        )
        return self._record(self._native(decoded), self._native(left))

    def clear(self, done: Values) -> None:
        super().clear(done)
        self._fresh = self._fresh | done


def make_decoder(task: Task, backend: Backend) -> IdealDecoder:
    """Return the task's decoder."""
    return (IdealDecoder if task.impairments.ideal_code else PracticalDecoder)(task, backend)
