"""Simulate many candidate protocols in one pass."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from harq_gym import _checks, limits
from harq_gym._types import Bools, Floats, Ints
from harq_gym.core import meter
from harq_gym.core.backends import Batch
from harq_gym.envs.feedback._simulator.channel import Channel
from harq_gym.envs.feedback._simulator.dynamics import LinkParams, initial_state, step
from harq_gym.envs.feedback._simulator.records import SlotInfo
from harq_gym.envs.feedback.observation import LEAST_DEFICIT
from harq_gym.envs.feedback.protocol import Protocol, ProtocolStack
from harq_gym.envs.feedback.task import Task

__all__ = ["Population"]


class Population:
    """Protocols of one shape, each on its own copy of the same `links` channels.

    The properties are what the receiver knows of the coming slot, unquantized. They broadcast to
    (candidates, links). With one seed, a candidate meets the channels of a vector environment.

    Args:
        task: The link. Its own transmitter is not used.
        protocols: The candidates.
        links: The number of channels.
        seed: Picks the channels.

    >>> from harq_gym import Task
    >>> candidates = [Protocol([[10]], rate, [[True]], [[0]]) for rate in (1, 3, 5)]
    >>> task = Task("HarqGym/Protocol-v0", 10, "inr", 1, 1, None, protocol=candidates[0])
    >>> Population(task, candidates, links=9999, seed=0).step(0)["bits"].mean(axis=1).round(1)
    array([0.9, 1.5, 0.2])
    """

    def __init__(
        self, task: Task, protocols: Sequence[Protocol] | ProtocolStack, links: int, seed: int
    ) -> None:
        stack = protocols if isinstance(protocols, ProtocolStack) else ProtocolStack.of(protocols)
        candidates, _, self._levels = stack.powers.shape
        links = _checks.integer("links", links, 1, limits.MAX_LINKS // candidates)
        backend = Batch(links, candidates)
        self._params = LinkParams.of(task, backend, stack)
        self._theta = task.theta
        self._rates = stack.rates.ravel()
        self._channel = Channel(task, backend, np.random.default_rng(seed))
        self._ahead = self._channel.draw()
        self._state = initial_state(self._params)

    @property
    def gain(self) -> Floats:
        """The estimated power gain, of shape (links,)."""
        return self._ahead[-1].estimate

    @property
    def state(self) -> Ints:
        """The transmitter's state, or with ``shared_state=False`` the receiver's belief of it."""
        return (self._state.belief or self._state).transmitter

    @property
    def attempt(self) -> Ints:
        """The slots that the packet in hand has had. It is 0 only before the first slot."""
        return self._state.attempt

    @property
    def decoded(self) -> Bools:
        """Whether that packet has decoded."""
        return self._state.deficit < LEAST_DEFICIT

    @property
    def missing_snr(self) -> Floats:
        """The linear SNR that one more slot must bring. It is next to 0 once decoded."""
        return self._state.deficit * self._theta

    @property
    def rate(self) -> Floats:
        """That packet's rate in bits per channel use."""
        return self._rates.take(self._state.opening)

    def step(self, symbols: ArrayLike) -> SlotInfo:
        """Send integer or boolean `symbols`, and return the slot's `info` as the ids give it."""
        sent = np.asarray(symbols).astype(np.int64, casting="same_kind", copy=False)
        if sent.view(np.uint64).max() >= self._levels:
            raise ValueError(f"symbols must be from 0 to {self._levels - 1}")
        self._state, info, _ = step(self._params, self._state, sent, self._ahead.pop())
        if meter.running:
            meter.count(self._state.attempt.size)
        if not self._ahead:
            self._ahead = self._channel.draw()
        return info
