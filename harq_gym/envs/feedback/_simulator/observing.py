"""From a link's state to its observation, in the layout of its `Observer`."""

from collections.abc import Sequence

import numpy as np

from harq_gym._types import Array, Floats
from harq_gym.core.backends import Backend
from harq_gym.envs.feedback._simulator.records import LinkState
from harq_gym.envs.feedback.observation import LEAST_DEFICIT
from harq_gym.envs.feedback.protocol import Protocol
from harq_gym.envs.feedback.task import Task


class ObservationBuilder:
    """Shows the attempt, the scaled gain and the information so far."""

    def __init__(self, task: Task, backend: Backend) -> None:
        self._observer = observer = task.observer
        self._stack = backend.stack
        self._dtype = np.dtype(np.int64 if observer.discrete else np.float32)
        self._attempt = backend.table(observer.bin_values("attempt"))
        self._gain_bin = self._deficit_bin = None
        if observer.fading_edges is not None:
            self._gain_bin, self._gains = backend.quantizer(
                observer.fading_edges, observer.bin_values("fading")
            )
        if observer.info_edges is not None:  # Bins fall as deficits rise.
            self._deficit_bin, self._deficits = backend.quantizer(
                observer.deficit_edges(), observer.bin_values("information")[::-1]
            )

    def observe(self, state: LinkState, estimate: Floats, past: Sequence[Array]) -> Array:
        """Return a new observation of the coming slot."""
        deficit = state.deficit
        stack = self._stack
        gain_bin = self._gain_bin
        deficit_bin = self._deficit_bin
        scaled = estimate / deficit
        if gain_bin and deficit_bin:  # The usual case, without two calls that cost one link 4%.
            gain = self._gains[gain_bin(scaled)]
            information = self._deficits[deficit_bin(deficit)]
        else:
            gain = self.show_gain(scaled)
            information = self._show_deficit(deficit)
        entries = (self._attempt[state.attempt], gain, information)
        return stack((*entries, *past) if past else entries, self._dtype)

    def show_gain(self, gain: Floats) -> Array:
        """The entry that shows a gain."""
        find = self._gain_bin
        return self._gains[find(gain)] if find else self._observer.show_gain(gain)

    def _show_deficit(self, deficit: Floats) -> Array:
        find = self._deficit_bin
        return self._deficits[find(deficit)] if find else self._observer.show_deficit(deficit)


class ProtocolObservationBuilder(ObservationBuilder):
    """Shows the plain gain, since a symbol may begin a new packet, and the transmitter's state."""

    def __init__(self, task: Task, protocol: Protocol, backend: Backend) -> None:
        super().__init__(task, backend)
        observer = task.observer
        attempts = np.arange(task.max_attempts + 1)
        self._state = backend.table(observer.bin_values("state"))
        self._reach = backend.table(observer.bin_values("reach"))
        self._zero = backend.integer(0)
        self._can_continue = backend.table(attempts % task.max_attempts > 0)
        rates = observer.bin_values("rate")
        self._rate = backend.table(
            rates.take(np.searchsorted(protocol.distinct_rates, protocol.rates), mode="clip")
        )
        thresholds = task.impairments.thresholds(task.rate, protocol.retransmission_powers())
        self._thresholds = [backend.table(column) for column in thresholds.T]

    def observe(self, state: LinkState, estimate: Floats, past: Sequence[Array]) -> Array:
        deficit = state.deficit
        reach = self._zero
        if self._thresholds:
            pending = self._can_continue[state.attempt] & (deficit >= LEAST_DEFICIT)
            scaled = estimate / deficit * pending
            for threshold in self._thresholds:
                reach = reach + (scaled >= threshold[state.transmitter])
        entries = (
            self._attempt[state.attempt],
            self.show_gain(estimate),
            self._show_deficit(deficit),
            self._state[state.transmitter],
            self._reach[reach],
            self._rate[state.opening],
            *past,
        )
        return self._stack(entries, self._dtype)


def make_observation_builder(task: Task, backend: Backend) -> ObservationBuilder:
    """Return the builder of the task's observation."""
    if task.protocol:
        return ProtocolObservationBuilder(task, task.protocol, backend)
    return ObservationBuilder(task, backend)
