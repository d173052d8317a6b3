"""When a practical code decodes, and how far from that an undecoded packet is.

Amounts are on the axis along which the combining rule adds up: information for incremental
redundancy, and otherwise SNR. Packets are told apart by the table entry that opened them.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from harq_gym._types import Bools, Floats, Ints
from harq_gym.core.backends import Backend
from harq_gym.envs.feedback._simulator.records import SoftBuffer
from harq_gym.envs.feedback.task import Task
from harq_gym.phy.codes.bler import BlerTable
from harq_gym.phy.codes.modulation import MODULATIONS


class CapacityModel:
    """Decodes once the constellation's mutual information reaches the rate."""

    def __init__(self, task: Task, rates: Floats, backend: Backend) -> None:
        self._modulation = MODULATIONS[task.impairments.modulation]
        self._adds_information = task.combining.accumulates == "information"
        self._rate = backend.table(rates)

    def decodes(self, buffer: SoftBuffer, opening: Ints) -> Bools:
        """Whether what has been received is enough."""
        return self._information(buffer.total) >= self._rate[opening]

    def needed(self, buffer: SoftBuffer, opening: Ints) -> Floats:
        """The total at which a packet that is still undecoded has an even chance of decoding."""
        return self._total_for(self._rate[opening])

    def _information(self, total: Floats) -> Floats:
        return total if self._adds_information else self._modulation.information(total)

    def _total_for(self, information: Floats) -> Floats:
        return information if self._adds_information else self._modulation.snr_for(information)


class NormalModel(CapacityModel):
    """The normal approximation at a finite blocklength."""

    def __init__(self, task: Task, rates: Floats, backend: Backend) -> None:
        super().__init__(task, rates, backend)
        link = task.impairments
        self._symbols = (link.blocklength or 0) * (1 - link.pilot_fraction)
        self._log_term = link.log_term

    def decodes(self, buffer: SoftBuffer, opening: Ints) -> Bools:
        from scipy.special import ndtri

        information = self._information(buffer.total)
        decoder_noise: Floats = self._spread(buffer) * ndtri(buffer.noise + 1e-300)
        return information + decoder_noise >= self._threshold(buffer, information, opening)

    def needed(self, buffer: SoftBuffer, opening: Ints) -> Floats:
        from scipy.special import log_ndtr, ndtri_exp

        information = self._information(buffer.total)
        spread = self._spread(buffer)
        threshold = self._threshold(buffer, information, opening)
        # The packet's normal draw is below `failed`, and this is its median given that.
        failed = np.clip((threshold - information) / (spread + 1e-100), -30, 30)
        total: Floats = threshold - spread * ndtri_exp(log_ndtr(failed) - np.log(2))
        return self._total_for(np.minimum(total, self._most_information))

    @property
    def _most_information(self) -> float:
        return np.inf if self._adds_information else self._modulation.bits_per_symbol * (1 - 1e-9)

    def _spread(self, buffer: SoftBuffer) -> Floats:
        return np.sqrt(buffer.dispersion / self._symbols)

    def _threshold(self, buffer: SoftBuffer, information: Floats, opening: Ints) -> Floats:
        if not self._log_term:
            return self._rate[opening]
        real_uses = np.maximum(2 * self._symbols * buffer.blocks, 1)
        # Without the limit, silence would decode a packet whose rate is below the term.
        term: Floats = np.minimum(np.log2(real_uses) / (2 * self._symbols), information)
        return self._rate[opening] - term


class CurveModel(CapacityModel):
    """A measured curve of block error rate against SNR, for each rate."""

    def __init__(self, task: Task, rates: Floats, backend: Backend) -> None:
        super().__init__(task, rates, backend)
        distinct, index = np.unique(rates, return_inverse=True)
        self._tables = [task.impairments.bler_table(rate) for rate in distinct]
        self._halvers = [partial(_halving_snr, table, *_sampled(table)) for table in self._tables]
        self._index = backend.table(index)

    def decodes(self, buffer: SoftBuffer, opening: Ints) -> Bools:
        return np.greater_equal(buffer.noise, self._by_rate(self._tables, buffer, opening))

    def needed(self, buffer: SoftBuffer, opening: Ints) -> Floats:
        snr = self._by_rate(self._halvers, buffer, opening)
        return self._modulation.information(snr) if self._adds_information else snr

    def _by_rate(
        self, curves: Sequence[Callable[[Floats], Floats]], buffer: SoftBuffer, opening: Ints
    ) -> Floats:
        """Read each packet's own curve at the one-slot SNR that is worth what it has received."""
        snr = self._modulation.snr_for(buffer.total) if self._adds_information else buffer.total
        if len(curves) == 1:
            return curves[0](snr)
        index, snr = np.broadcast_arrays(self._index[opening], snr)
        values = np.empty(snr.shape)
        for used in np.unique(index):
            values[index == used] = curves[used](snr[index == used])
        return values


def _sampled(table: BlerTable) -> tuple[Floats, Floats]:
    """A fine grid of linear SNRs over the table, and the error rates there."""
    decibels = np.union1d(table.snr_db, np.linspace(table.snr_db[0], table.snr_db[-1], 4096))
    snrs = 10 ** (decibels / 10)
    return snrs, table(snrs)


def _halving_snr(table: BlerTable, snrs: Floats, errors: Floats, snr: Floats) -> Floats:
    """The SNR at which the error rate is halfway from its value at `snr` to the curve's floor."""
    halfway: Floats = (table(snr) + errors[-1]) / 2
    return snrs.take(np.searchsorted(-errors, -halfway), mode="clip")


def make_error_model(task: Task, rates: Floats, backend: Backend) -> CapacityModel:
    """Return the model that the task's options ask for."""
    link = task.impairments
    model = NormalModel if link.blocklength else CurveModel if link.bler else CapacityModel
    return model(task, rates, backend)
