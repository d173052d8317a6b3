"""A running link, or a batch of them: the state, the channel ahead and the reward."""

from collections import deque
from typing import NamedTuple

import numpy as np

from harq_gym._types import Array, Bools, Floats, Ints
from harq_gym.core.backends import Backend
from harq_gym.envs.feedback._simulator.channel import Channel
from harq_gym.envs.feedback._simulator.dynamics import LinkParams, initial_state, step
from harq_gym.envs.feedback._simulator.observing import make_observation_builder
from harq_gym.envs.feedback._simulator.records import Draw, LinkState, SlotInfo
from harq_gym.envs.feedback.task import Task

RECENT_SLOTS = 40


class Recorded(NamedTuple):
    """A copy of one slot, for rendering. `state` is the one that the transmitter was in."""

    state: Ints
    attempt: Ints
    gain: Floats
    cost: Floats
    deficit: Floats
    packet_done: Bools
    outage: Bools


class LinkSimulator:
    """Plays slots. It trusts its actions, and knows nothing of episodes.

    Attributes:
        recent: If recording, the latest slots.
    """

    def __init__(self, task: Task, backend: Backend, record: bool = False) -> None:
        self._task = task
        self._params = LinkParams.of(task, backend)
        self._observations = make_observation_builder(task, backend)
        self._price = backend.real(task.price)
        self._budget = backend.real(task.budget)
        self._penalty = task.outage_penalty
        self._ahead: list[Draw] = []
        self.recent: deque[Recorded] | None = deque(maxlen=RECENT_SLOTS) if record else None

    def start(self, rng: np.random.Generator) -> None:
        """Begin on a new channel, with a new packet."""
        self._channel = Channel(self._task, self._params.backend, rng)
        self._rng = rng
        self._draw = self._refill().pop()
        self._state = initial_state(self._params)
        self._past: list[Array] = []
        for _ in range(self._task.history):
            self._past.insert(0, self._observations.show_gain(self._draw.estimate))
            self._draw = (self._ahead or self._refill()).pop()
        if self.recent:
            self.recent.clear()

    def restart(self, links: Bools) -> None:
        """Put some links back in their initial state. Their fading runs on.

        With ranges they are new links, which draw again.
        """
        if self._task.has_ranges:
            if links.all():
                self.start(self._rng)
                return
            self._redraw(links)
        self._state = self._restarted(self._state, links)

    def _redraw(self, links: Bools) -> None:
        self._channel.redraw(np.flatnonzero(links), [self._draw, *reversed(self._ahead)])
        # The past gains are another link's, so the first estimate stands in for them.
        first = self._observations.show_gain(self._draw.estimate)
        self._past = [np.where(links, first, past) for past in self._past]

    def _restarted(self, old: LinkState, links: Bools) -> LinkState:
        new = initial_state(self._params)
        return LinkState(
            np.where(links, new.attempt, old.attempt),
            np.where(links, new.deficit, old.deficit),
            old.buffer,
            np.where(links, new.transmitter, old.transmitter),
            new.opening if self._params.payload is None else np.where(links, 0, old.opening),
            old.belief and self._restarted(old.belief, links),
        )

    def step(self, action: Array) -> tuple[Floats, SlotInfo]:
        """Play one slot, and return its reward and info."""
        before = self._state
        self._state, info, left = step(self._params, before, action, self._draw)
        reward = info["bits"] - self._price * (info["cost"] - self._budget)
        if self._penalty:
            reward = reward - self._penalty * info["outage"]
        if self.recent is not None:
            played = (info["attempt"], info["gain"], info["cost"], left, info["packet_done"])
            values = (before.transmitter, *played, info["outage"])
            self.recent.append(Recorded._make([np.array(value, ndmin=1) for value in values]))
        if self._past:
            self._past = [self._observations.show_gain(self._draw.estimate), *self._past[:-1]]
        self._draw = (self._ahead or self._refill()).pop()
        return reward, info

    def observe(self) -> Array:
        """Return a new observation of the coming slot."""
        state = self._state
        return self._observations.observe(state.belief or state, self._draw.estimate, self._past)

    def _refill(self) -> list[Draw]:
        self._ahead = self._channel.draw()
        return self._ahead
