"""A running downlink, or a batch of them: the Python side of the compiled loops."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from harq_gym._types import Array, Bools, Floats, Ints
from harq_gym.core.actions import Choices
from harq_gym.core.backends import Backend, Single, keep_freed_memory
from harq_gym.core.task import USER_KEYS
from harq_gym.envs.downlink._simulator.channel import Channel, Draws
from harq_gym.envs.downlink._simulator.compiling import Loop
from harq_gym.envs.downlink._simulator.model import model_of
from harq_gym.envs.downlink._simulator.observing import observe
from harq_gym.envs.downlink._simulator.packets import list_latencies
from harq_gym.envs.downlink._simulator.slot import begin_slot, step
from harq_gym.envs.downlink._simulator.state import (
    NEVER,
    Outcome,
    clear_links,
    link_bytes,
    new_state,
    record_type,
)
from harq_gym.envs.downlink.task import DownlinkTask

RECENT_SLOTS = 40
#: The most memory that a batch's state and observation may take, which is 2.5 GiB.
MAX_BYTES = 5 * 2**29
_OUTCOME_FIELDS = tuple(record_type(Outcome).names or ())
_REWARD = _OUTCOME_FIELDS.index("reward")


class Undecoded(NamedTuple):
    """Each is by (link, user, HARQ process), and is 0 where a process has no such block.

    Attributes:
        packets: Those that are still on time.
        age: With arrivals, that of the oldest of them, in slots.
        gathered: What the receiver has combined, in the unit of `Observer.enough`.
    """

    attempts: Ints
    mcs: Ints
    packets: Ints
    age: Ints
    gathered: Floats


def info_keys(task: DownlinkTask) -> tuple[str, ...]:
    """The keys of a step's `info`. `DownlinkEnv` says what they hold."""
    for_each_user = ("gains", "arrivals", "late") if task.queued else ("gains", "arrivals")
    return _outcome_keys(task) + for_each_user + (USER_KEYS if task.user_caps else ())


def _outcome_keys(task: DownlinkTask) -> tuple[str, ...]:
    """The first fields of an `Outcome`, which go into `info`."""
    last = "latency" if task.queued else "lost_blocks"
    return _OUTCOME_FIELDS[: _OUTCOME_FIELDS.index(last) + 1]


class Downlink:
    """Plays slots. It knows nothing of episodes.

    With ``Batch(links, groups)`` it plays groups × links rows, one group after another, and every
    group meets the same gains, arrivals and noise.

    Attributes:
        actions: The actions that `step` takes.
        started: Whether `start` has been called.
        recent: If recording, a copy of the `info` of the latest slots.
    """

    def __init__(self, task: DownlinkTask, backend: Backend, record: bool = False) -> None:
        self._task = task
        self._backend = backend
        self._links = backend.links * backend.groups
        keep_freed_memory(_checked_bytes(task, self._links))
        self._is_single = isinstance(backend, Single)
        self._model = model_of(task)
        self._keys = _outcome_keys(task)
        self._observation_shape = (len(task.observer.names), self._links)
        self._chosen = np.zeros(self._links, np.int64)
        self._begin_slot = Loop(begin_slot)
        self._step = Loop(step)
        self._observe = Loop(observe)
        self._list_latencies = Loop(list_latencies)
        self.actions = Choices(len(self._model.choices), "choice of user, rate and power")
        self.started = False
        self.recent: deque[dict[str, Array]] | None = deque(maxlen=RECENT_SLOTS) if record else None

    def start(self, rng: np.random.Generator) -> None:
        """Begin in slot 0 of a new channel, with nothing queued, sent or reported."""
        channel = Channel(self._task, self._backend, rng)
        self._draws = channel.draw(first_slot=0)
        self._channel = channel
        self._rng = rng
        self._slot = 0
        self._state = new_state(self._task, self._links)
        self._columns: dict[str, Array] = {}
        self._begin_slot.run(self._model, self._state, self._draws, self._slot)
        self.started = True
        if self.recent:
            self.recent.clear()

    def restart(self, links: Bools) -> None:
        """Drop the packets, blocks and ACKs of some links. Their fading and CQIs run on.

        With ranges they are new links, which draw again and have made no report.
        """
        if self._task.has_ranges:
            if links.all():
                self.start(self._rng)
                return
            self._redraw(links)
        arrivals = self._draws.arrivals[self._slot - self._draws.first_slot]
        clear_links(self._state, links, self._slot, arrivals)

    def _redraw(self, links: Bools) -> None:
        """Begin this slot again on some links, with new draws."""
        # `begin_slot` adds this slot's arrivals on every link, so they are first taken back.
        self._state.users["end"] -= self._draws.arrivals[self._slot - self._draws.first_slot]
        self._state.reports[:, :, links] = 0
        self._channel.redraw(np.flatnonzero(links), self._draws, self._slot)
        self._begin_slot.run(self._model, self._state, self._draws, self._slot)

    def observe(self) -> Array:
        """Return a new observation of the coming slot."""
        observation = np.zeros(self._observation_shape, np.float32)
        self._observe.run(self._model, self._state, self._draws, self._slot, observation)
        return observation[:, 0] if self._is_single else observation.T

    def step(self, action: Ints) -> tuple[Floats, dict[str, Any]]:
        """Play one slot, and return its reward and info."""
        # Compiled code checks no index, so a wrong action must never reach it.
        if self._is_single:
            self._chosen[0] = self.actions.check_one(action)
        else:
            self._chosen[:] = self.actions.check(action, self._links)

        draws = self._draws
        drawn = self._slot - draws.first_slot
        next_draws = draws
        if drawn + 1 == len(draws.gains):
            next_draws = self._channel.draw(first_slot=self._slot + 1)
        self._step.run(self._model, self._state, draws, next_draws, self._slot, self._chosen)
        self._draws = next_draws
        self._slot += 1

        results = self._single_results if self._is_single else self._batch_results
        reward, info = results(draws, drawn)
        if self.recent is not None:
            self.recent.append({key: np.array(value, ndmin=1) for key, value in info.items()})
        return reward, info

    def latencies(self) -> tuple[Ints, Ints]:
        """The link and the latency of each packet that a batch delivered in its latest slot."""
        if not self._model.queued:
            raise ValueError('packets have no latency with arrivals="full"')
        outcomes = self._state.outcomes
        links = np.repeat(np.arange(self._links), outcomes["delivered"] * (outcomes["latency"] > 0))
        latencies = np.empty(len(links), np.int64)
        self._list_latencies.run(self._state, self._slot, latencies)
        return links, latencies

    def undecoded_blocks(self) -> Undecoded:
        """The blocks that have been sent, and that have neither decoded nor been given up on."""
        blocks = self._state.blocks.swapaxes(0, 1)
        is_open = (blocks["nack_known"] != NEVER) & ~blocks["decoded"]
        return Undecoded(
            attempts=blocks["attempts"] * is_open,
            mcs=blocks["mcs"] * is_open,
            packets=(blocks["end"] - blocks["first"]) * is_open,
            age=(self._slot - blocks["born"]) * (is_open & self._task.traffic.queued[:, None]),
            gathered=blocks["gathered"] * is_open,
        )

    def _single_results(self, draws: Draws, drawn: int) -> tuple[Any, dict[str, Any]]:
        outcome = self._state.outcomes.item(0)
        info = dict(zip(self._keys, outcome, strict=False))
        info["gains"] = draws.gains[drawn, :, 0]
        info["arrivals"] = draws.arrivals[drawn, :, 0]
        if self._model.queued:
            info["late"] = self._state.late[:, 0].copy()
        if self._task.user_caps:
            info |= {key: counts[0] for key, counts in self._user_counts().items()}
        return outcome[_REWARD], info

    def _batch_results(self, draws: Draws, drawn: int) -> tuple[Any, dict[str, Any]]:
        if not self._columns:
            self._columns = {key: self._state.outcomes[key] for key in ("reward", *self._keys)}
        info = {key: column.copy() for key, column in self._columns.items()}
        info["gains"] = draws.gains[drawn].T
        info["arrivals"] = draws.arrivals[drawn].T
        if self._model.queued:
            info["late"] = self._state.late.copy().T
        if self._task.user_caps:
            info |= self._user_counts()
        return info.pop("reward"), info

    def _user_counts(self) -> dict[str, Ints]:
        """The packets that ended in the latest slot, and those that were lost, by (link, user)."""
        outcomes = self._state.outcomes
        served = (np.arange(self._links), outcomes["user"])
        lost = self._state.late.T.copy()
        lost[served] += outcomes["undecoded"]
        ended = lost.copy()
        ended[served] += outcomes["delivered"]
        return dict(zip(USER_KEYS, (ended, lost), strict=True))

    def __getstate__(self) -> dict[str, Any]:
        # The columns are views of the outcomes, which a copy of them would no longer be.
        return vars(self) | {"_columns": {}}


def _checked_bytes(task: DownlinkTask, links: int) -> int:
    """The memory that a batch will take, unless that is too much."""
    each = link_bytes(task) + len(task.observer.names) * np.dtype(np.float32).itemsize
    most = MAX_BYTES // each
    if links > most:
        raise ValueError(
            f"at most {most:,} links fit in memory with these users, round_trip and deadline; "
            f"got {links:,}"
        )
    return links * each
