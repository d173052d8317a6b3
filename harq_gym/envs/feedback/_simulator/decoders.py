"""Whether a slot decodes a packet, and what is left of it for the next attempt."""

import numpy as np

from harq_gym._types import Bools, Floats, Ints
from harq_gym.core.backends import Backend
from harq_gym.envs.feedback._simulator.error_models import make_error_model
from harq_gym.envs.feedback._simulator.records import LinkState, SoftBuffer
from harq_gym.envs.feedback.observation import LEAST_DEFICIT
from harq_gym.envs.feedback.task import Task
from harq_gym.phy.codes.modulation import MODULATIONS

#: Whether what has been received decodes, the deficit if it does not, and the new soft buffer.
Reception = tuple[Bools, Floats, SoftBuffer | None]
_LN2 = np.log(2)


class IdealDecoder:
    """The paper's capacity-achieving code, for which the deficit is the whole state.

    Args:
        rates: The rate of a packet, by the entry that opens it.

    Attributes:
        first_deficit: A new packet's deficit, by that entry.
    """

    def __init__(self, task: Task, rates: Floats, backend: Backend) -> None:
        self._backend = backend
        self._combining = task.combining
        self._theta = backend.real(task.theta)
        # NumPy's maximum is vectorised only between whole arrays.
        self._least = backend.full(LEAST_DEFICIT, np.float64)
        self._required = np.maximum(np.expm1(rates * _LN2), LEAST_DEFICIT)
        shares = np.where(rates == task.rate, 1, self._required / task.theta)
        self.first_deficit = backend.table(np.maximum(shares, LEAST_DEFICIT))

    def receive(
        self, state: LinkState, gain: Floats, power: Floats, threshold: Floats, noise: Floats
    ) -> Reception:
        """Take in a slot."""
        deficit = state.deficit
        maximum = self._backend.maximum
        # The observation bins this same quotient on these same thresholds, so the two agree.
        decodes = gain / deficit >= threshold
        left = self._combining.absorb(deficit, gain * power, self._theta)
        return decodes, maximum(left, self._least), None


class PracticalDecoder(IdealDecoder):
    """A real constellation, a finite blocklength or a measured error curve.

    A packet keeps one uniform draw for all its attempts, and decodes once its error probability
    falls below it. The attempts share their noise, so the chance of failing them all is the last
    error probability and not the product. ALO discards each attempt, and so draws afresh.
    """

    def __init__(self, task: Task, rates: Floats, backend: Backend, code_deficit: bool) -> None:
        super().__init__(task, rates, backend)
        rates = np.maximum(rates, LEAST_DEFICIT)
        self._accumulates = task.combining.accumulates
        self._code_deficit = code_deficit
        self._modulation = MODULATIONS[task.impairments.modulation]
        self._disperses = task.impairments.blocklength is not None
        self._model = make_error_model(task, rates, backend)
        self._zero = backend.real(0)
        self._tiny = backend.real(1e-300)
        self._empty = SoftBuffer(self._zero, self._zero, self._zero, self._zero)
        shannon = rates if self._accumulates == "information" else self._required
        self._shannon = backend.table(shannon)

    def receive(
        self, state: LinkState, gain: Floats, power: Floats, threshold: Floats, noise: Floats
    ) -> Reception:
        native = self._backend.native
        buffer = self._combine(state, gain * power, noise)
        left = self.first_deficit[state.opening]
        if self._accumulates != "nothing":
            left = self._backend.maximum(
                left * self._share_missing(buffer, state.opening), self._least
            )
        return native(self._model.decodes(buffer, state.opening)), native(left), buffer

    def _combine(self, state: LinkState, snr: Floats, noise: Floats) -> SoftBuffer:
        where = self._backend.where
        zero = self._zero
        held = state.buffer or self._empty
        fresh = (state.attempt == 0) | (self._accumulates == "nothing")
        total = where(fresh, zero, held.total)
        dispersion = zero
        blocks = zero
        if self._accumulates == "information" and self._disperses:
            information, dispersion = self._modulation.moments(snr)
            total = total + information
            dispersion = where(fresh, zero, held.dispersion) + dispersion
            blocks = where(fresh, zero, held.blocks) + (snr > 0)
        elif self._accumulates == "information":
            total = total + self._modulation.information(snr)
        else:
            total = total + snr
            if self._disperses:
                dispersion = self._modulation.dispersion(total)
                blocks = zero + 1
        return SoftBuffer(total, dispersion, blocks, where(fresh, noise, held.noise))

    def _share_missing(self, buffer: SoftBuffer, opening: Ints) -> Floats:
        """The SNR that one more slot must bring, as a share of what a new packet needs."""
        backend = self._backend
        whole = needed = self._shannon[opening]
        if self._code_deficit:
            whole = self._model.needed(self._empty, opening)
            needed = self._model.needed(buffer, opening)
            # On a curve's floor, no more SNR helps.
            needed = backend.where(needed > buffer.total, needed, buffer.total + whole)
        missing = backend.minimum(backend.maximum(needed - buffer.total, self._zero), whole)
        if self._accumulates == "information":
            missing, whole = np.expm1(missing * _LN2), np.expm1(whole * _LN2)
        share: Floats = missing / backend.maximum(whole, self._tiny)
        return share
