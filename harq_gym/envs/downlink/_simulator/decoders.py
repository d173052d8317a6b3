"""Soft combining, and whether a block decodes."""

import numpy as np

from harq_gym._types import Bools, Floats, Ints
from harq_gym.core.backends import Backend
from harq_gym.envs.downlink._simulator.processes import BLANK, Processes
from harq_gym.envs.downlink.task import DownlinkTask
from harq_gym.phy.codes.bicm import POINTS, POINTS_PER_BIT
from harq_gym.phy.codes.multirate import MeasuredCode, NrCode


class Decoder:
    """The receivers' soft buffers, with an ideal code.

    Attributes:
        gathered: For each process, its block's information so far, or its SNR with Chase
            combining. With no combining it stays 0.
    """

    def __init__(self, task: DownlinkTask, backend: Backend, processes: Processes) -> None:
        self._backend, self._accumulates = backend, task.combining.accumulates
        self._rate, self._one = backend.table(np.array(task.rates)), backend.real(1)
        self.gathered = processes.zeros(np.float64)

    def receive(self, held: Ints, process: Ints, mcs: Ints, snr: Floats, luck: Floats) -> Bools:
        """Add an attempt to the buffer in `held`, keep that in `process`, and try to decode."""
        return self._capacity(held, process, snr) >= self._rate[mcs]

    def _capacity(self, held: Ints, process: Ints, snr: Floats) -> Floats:
        """The Gaussian capacity of the combined attempts."""
        if self._accumulates == "snr":
            self.gathered[process] = snr = self.gathered[held] + snr
        information = self._backend.log2(self._one + snr)
        if self._accumulates == "information":
            self.gathered[process] = information = self.gathered[held] + information
        return information


class _PracticalDecoder(Decoder):
    """A block keeps one random draw for all the attempts that are combined.

    So the chance of failing them all is the last error probability, and not the product.
    """

    def __init__(self, task: DownlinkTask, backend: Backend, processes: Processes) -> None:
        super().__init__(task, backend, processes)
        self._luck = processes.zeros(np.float64)

    def _kept(self, held: Ints, process: Ints, luck: Floats) -> Floats:
        if self._accumulates != "nothing":
            self._luck[process] = luck = self._luck[held] + luck * (held == BLANK)
        return luck


class _NrDecoder(_PracticalDecoder):
    """The normal approximation, in which `luck` is a standard normal draw."""

    def __init__(self, task: DownlinkTask, backend: Backend, processes: Processes) -> None:
        super().__init__(task, backend, processes)
        code = task.error_model
        assert isinstance(code, NrCode)
        self._gap, self._start = backend.real(code.gap), backend.table(code.starts)
        self._last = backend.real(POINTS - 1)
        self._variance = processes.zeros(np.float64)
        variance = code.dispersion / code.blocklength
        self._means, self._mean_steps, self._variances, self._variance_steps = (
            backend.table(values)
            for table in (code.capacity, variance)
            for values in (table, np.diff(table, append=0))
        )

    def receive(self, held: Ints, process: Ints, mcs: Ints, snr: Floats, luck: Floats) -> Bools:
        backend = self._backend
        if self._accumulates == "snr":
            self.gathered[process] = snr = self.gathered[held] + snr
        position = POINTS_PER_BIT * backend.log2(self._one + snr / self._gap)
        position = backend.minimum(position, self._last)
        point = backend.truncate(position)
        along, point = position - point, point + self._start[mcs]
        mean = self._means[point] + along * self._mean_steps[point]
        variance = self._variances[point] + along * self._variance_steps[point]
        if self._accumulates == "information":
            self.gathered[process] = mean = self.gathered[held] + mean
            self._variance[process] = variance = self._variance[held] + variance
        information: Floats = mean + backend.sqrt(variance) * self._kept(held, process, luck)
        return information >= self._rate[mcs]


class _MeasuredDecoder(_PracticalDecoder):
    """A curve for each rate, against which `luck` is a uniform draw."""

    def __init__(self, task: DownlinkTask, backend: Backend, processes: Processes) -> None:
        super().__init__(task, backend, processes)
        self._code = task.error_model

    def receive(self, held: Ints, process: Ints, mcs: Ints, snr: Floats, luck: Floats) -> Bools:
        equivalent = self._code.snr_for(self._capacity(held, process, snr), mcs)
        error = self._backend.native(self._code.bler(equivalent, mcs))
        return self._kept(held, process, luck) >= error


def make_decoder(task: DownlinkTask, backend: Backend, processes: Processes) -> Decoder:
    """The decoder of the task's code."""
    kinds = {NrCode: _NrDecoder, MeasuredCode: _MeasuredDecoder}
    return kinds.get(type(task.error_model), Decoder)(task, backend, processes)
