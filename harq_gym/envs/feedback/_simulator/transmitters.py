"""From a feedback symbol to what is sent."""

import numpy as np

from harq_gym._types import Array, Bools, Floats, Ints
from harq_gym.core.backends import Backend
from harq_gym.envs.feedback.actions import Amplitudes
from harq_gym.envs.feedback.codebook import Codebook
from harq_gym.envs.feedback.protocol import ProtocolStack
from harq_gym.envs.feedback.task import Task


class _TableTransmitter:
    """Looks a symbol up in flattened tables with a row for each state.

    Attributes:
        power: By entry, what is sent.
        threshold: By entry, the least gain over deficit that decodes.
    """

    def __init__(self, task: Task, powers: Floats, backend: Backend) -> None:
        self._backend = backend
        self._error = task.impairments.feedback_error
        self._levels = backend.integer(powers.shape[-1])
        self.power = backend.table(powers)
        self.threshold = backend.table(task.impairments.thresholds(task.rate, powers))

    def corrupt(self, symbol: Ints, noise: Floats) -> Ints:
        """The symbol that arrives. A wrong one is any of the others, with equal probability."""
        steps = np.minimum(noise / self._error, 1) * (self._levels - 1)
        moved = symbol + (noise < self._error) * (1 + self._backend.native(steps.astype(np.int64)))
        return moved - self._levels * (moved >= self._levels)


class CodebookTransmitter(_TableTransmitter):
    """Its state is the attempt, and a symbol can end the packet after the slot."""

    def __init__(self, task: Task, codebook: Codebook, backend: Backend) -> None:
        super().__init__(task, np.array(codebook.powers), backend)
        self._ends = backend.table(np.array(codebook.ends, dtype=np.bool_))

    def send(self, attempt: Ints, symbol: Ints) -> tuple[Floats, Floats, Bools]:
        """Return the power, its threshold, and whether the packet ends regardless."""
        entry = attempt * self._levels + symbol
        return self.power[entry], self.threshold[entry], self._ends[entry]


class ContinuousTransmitter:
    """Maps [-1, 1] linearly to amplitude, from silence to the peak."""

    def __init__(self, task: Task, backend: Backend) -> None:
        self._backend = backend
        self._impairments = task.impairments
        self._actions = Amplitudes(task.max_power)
        self._theta = task.theta
        self._last = task.max_attempts - 1

    def corrupt(self, action: Floats, noise: Floats) -> Floats:
        """The action that arrives. A wrong one is uniform on [-1, 1]."""
        error = self._impairments.feedback_error
        return self._backend.where(noise < error, 2 * noise / error - 1, action)

    def send(self, attempt: Ints, action: Array) -> tuple[Floats, Floats, Bools]:
        """Return the power, its threshold, and whether the packet ends regardless."""
        power = self._actions.power(action)
        useful = self._impairments.useful_power(power)
        return power, self._theta / (useful + 1e-250), attempt == self._last


class ProtocolTransmitter(_TableTransmitter):
    """A state machine, in which a symbol can replace the packet before the slot.

    Given several protocols of one shape, it plays each on its own group of links.

    Attributes:
        restarts, next_state: By entry, as in the protocol.
        must_restart: By attempt, whether there is no packet that can go on.
    """

    def __init__(self, task: Task, protocols: ProtocolStack, backend: Backend) -> None:
        super().__init__(task, protocols.powers, backend)
        self.restarts = backend.table(protocols.restarts)
        self.next_state = backend.table(protocols.next_states)
        self.must_restart = backend.table(np.arange(task.max_attempts + 1) % task.max_attempts == 0)
        groups, states, levels = protocols.powers.shape
        self._grouped = groups > 1
        self._first_entry = states * levels * np.arange(groups)[:, None]

    def entry(self, state: Ints, symbol: Ints) -> Ints:
        """The index of (state, symbol) in each link's own tables."""
        entry = state * self._levels + symbol
        return entry + self._first_entry if self._grouped else entry


Transmitter = CodebookTransmitter | ContinuousTransmitter | ProtocolTransmitter


def make_transmitter(task: Task, protocols: ProtocolStack | None, backend: Backend) -> Transmitter:
    """Return the transmitter that plays `protocols`, or if there are none, the task's."""
    if protocols:
        return ProtocolTransmitter(task, protocols, backend)
    if task.codebook:
        return CodebookTransmitter(task, task.codebook, backend)
    return ContinuousTransmitter(task, backend)
