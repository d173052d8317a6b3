"""The observation: its entries, their scales, and how a policy reads them back."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from harq_gym._types import Array, Bools, Floats, Ints, Reals
from harq_gym.envs.downlink.settings import Settings
from harq_gym.envs.downlink.traffic import shared
from harq_gym.phy.nr import TOP_CQI as TOP_CQI

#: Up to this deadline, the whole queue is shown by the slots that its packets have left.
SHORT_DEADLINE = 16
#: Past it, only the packets with at most this many slots left are.
URGENT_SLOTS = 4
#: With no deadline, a packet that has waited this long shows as 0.5.
_TYPICAL_WAIT = 20


class Observer:
    """The layout of a task's observation. Read it from ``task.observer``.

    Each user has the same block of entries, all from 0 to 1, so an observation reshapes to
    (users, entries). `Reading` says what each means.

    Attributes:
        entries: The names of one user's entries.
        names: Those of the whole observation. With several users they are like ``user2_cqi``.
        due_slots: How many ``due`` entries there are: the most that any user needs.
        packet_scale: n packets show as n / (n + `packet_scale`). It is the most in one block.
        shown_waits: How an age shows, by the age plus 1. With no packet it is 0.
        cqi_lifetime: A CQI's age shows as a share of this, and as 1 before the first report.
        enough: For each rate, what a block must gather for an even chance of decoding. That is
            information with incremental redundancy, and otherwise SNR.

    Where users differ in `packet_scale` or `shown_waits`, it has a first axis for the user.
    """

    def __init__(self, task: Settings) -> None:
        self.task = task
        deadlines = task.traffic.deadlines[:, None]
        self.due_slots = int(np.where(deadlines <= SHORT_DEADLINE, deadlines, URGENT_SLOTS).max())
        entries = ["gain", "missing"]
        if task.cqi_history:
            entries = ["cqi", *(f"cqi{past}" for past in range(1, task.cqi_history)), "cqi_age"]
        entries += ["ack", "nack", "ack_attempt", "ack_mcs"]
        entries += ["waiting", "block_attempts", "block_mcs"]
        if task.queued:
            entries += ["block_packets", "block_age", "ready", "queue", "age"]
            entries += [f"due{left}" for left in range(1, self.due_slots + 1)]
        self.entries = self.names = tuple(entries)
        if task.users > 1:
            self.names = tuple(f"user{u}_{entry}" for u in range(task.users) for entry in entries)

        self.packet_scale = shared(task.traffic.block_packets.max(axis=1).astype(float))
        waits = np.arange(task.lifetime + 1)
        self.shown_waits: Floats = shared(
            waits / np.where(deadlines, deadlines, waits + _TYPICAL_WAIT)
        )
        self.cqi_lifetime = (task.cqi_delay or 0) + (task.cqi_period or 0)

    @cached_property
    def enough(self) -> Floats:
        code = self.task.error_model
        if self.task.combining.accumulates != "information":
            return self.even_snrs
        return code.information(self.even_snrs, np.arange(len(code.rates)))

    @cached_property
    def even_snrs(self) -> Floats:
        """For each rate, the SNR at which a first attempt has an even chance."""
        return self.task.error_model.thresholds(0.5)

    def rows(self, observation: object) -> Array:
        """Return one observation or a batch as a two-dimensional array."""
        rows = np.asarray(observation)
        size = len(self.names)
        if rows.ndim not in (1, 2) or rows.shape[-1] != size or rows.dtype.kind not in "iuf":
            raise ValueError(
                f"observation must be numbers of shape ({size},) or (batch, {size}); "
                f"got {rows.dtype} of shape {rows.shape}"
            )
        return rows.reshape(-1, size)

    def read(self, observation: object) -> Reading:
        """The physical values behind one observation or a batch."""
        rows = self.rows(observation)
        if not (rows.min() >= 0 and rows.max() <= 1):
            raise ValueError(
                "observation does not come from this policy's task, whose entries are from 0 to 1. "
                "Make the environment with the policy's env_id and env_kwargs, and do not "
                "normalise its observations"
            )
        return Reading(self, rows)


class Reading:
    """What observations say. Each value has shape (batch, users), and is computed when read.

    An age is 0 in a packet's first slot. An age or an MCS is -1 where there is none. Beside users
    with arrivals, one with a full buffer has a queue of millions, and no ages.
    """

    def __init__(self, observer: Observer, rows: Array) -> None:
        self._observer = observer
        self._task = observer.task
        self._blocks = rows.reshape(len(rows), self._task.users, len(observer.entries))

    def entry(self, name: str) -> Array:
        """One entry as it is shown."""
        if name not in self._observer.entries:
            listed = ", ".join(self._observer.entries)
            raise ValueError(f"this task's observation has no {name}; its entries are {listed}")
        return self._blocks[:, :, self._observer.entries.index(name)]

    # The channel

    @cached_property
    def snr(self) -> Floats:
        """The linear SNR at the budget's power: exact, or what the latest CQI stands for."""
        if self._task.cqi == "nr":
            return self._task.cqi_snrs[self.cqi]
        # The entry is C / (C + the highest rate), where C = log2(1 + SNR).
        return np.expm1(_unsquash(self.entry("gain"), max(self._task.rates)) * math.log(2))

    @cached_property
    def gain(self) -> Floats:
        """`snr` for each unit of power."""
        return self.snr / self._task.budget

    @cached_property
    def cqi(self) -> Ints:
        """The latest CQI, from 0 to 15. It is 0 until the first report arrives."""
        return self._whole("cqi", TOP_CQI)

    @cached_property
    def cqi_history(self) -> Ints:
        """The recent CQIs along a third axis, the latest first."""
        earlier = (self._whole(f"cqi{n}", TOP_CQI) for n in range(1, self._task.cqi_history or 0))
        return np.stack([self.cqi, *earlier], axis=2)

    @cached_property
    def cqi_age(self) -> Ints:
        """Slots since the latest CQI was measured. It equals ``cqi_delay`` when one arrives."""
        age = self._whole("cqi_age", self._observer.cqi_lifetime)
        return np.where(age < self._observer.cqi_lifetime, age, -1)

    # The answer to the slot one round trip ago

    @cached_property
    def ack(self) -> Bools:
        """Whether an ACK has just arrived."""
        return self.entry("ack") > 0

    @cached_property
    def nack(self) -> Bools:
        """Whether a NACK has."""
        return self.entry("nack") > 0

    @cached_property
    def ack_attempt(self) -> Ints:
        """The attempt that it answers: 1 for a block's first, and 0 with no answer."""
        return self._whole("ack_attempt", self._task.max_attempts)

    @cached_property
    def ack_mcs(self) -> Ints:
        """The index of that block's rate."""
        return self._whole("ack_mcs", len(self._task.rates)) - 1

    # The block that would be sent again

    @cached_property
    def waiting(self) -> Bools:
        """Whether there is one."""
        return self.entry("waiting") > 0

    @cached_property
    def block_attempts(self) -> Ints:
        """The attempts that it has had."""
        return self._whole("block_attempts", self._task.max_attempts)

    @cached_property
    def block_mcs(self) -> Ints:
        """The index of its rate."""
        return self._whole("block_mcs", len(self._task.rates)) - 1

    @cached_property
    def missing(self) -> Floats:
        """With ``cqi="exact"``, the share of `Observer.enough` that it lacks. 1 with no block."""
        return self.entry("missing").astype(float)

    def needed_snr(self, mcs: int | Ints = 0) -> Floats:
        """The SNR that this slot must bring to the block, or else to a new block of rate `mcs`.

        That decodes an ideal code, and gives a practical one about an even chance.
        """
        rate = np.where(self.waiting, self.block_mcs, mcs)
        lacking = self.missing * self._observer.enough[rate]
        if self._task.combining.accumulates == "information":
            return self._task.error_model.snr_for(lacking, rate)
        return lacking

    @cached_property
    def block_packets(self) -> Ints:
        """Its packets that are still on time."""
        return self._packets("block_packets")

    @cached_property
    def block_age(self) -> Ints:
        """The age of the oldest of them."""
        return self._age("block_age")

    # The queue, which holds the packets that are in no block yet

    @cached_property
    def ready(self) -> Bools:
        """Whether the user has anything to send: a block that waits, or a packet in the queue."""
        if self._task.queued:
            return self.entry("ready") > 0
        return np.ones(self._blocks.shape[:2], dtype=bool)

    @cached_property
    def queue(self) -> Ints:
        """Its length. Float32 holds that exactly up to about 2,000 packets."""
        return self._packets("queue")

    @cached_property
    def age(self) -> Ints:
        """The age of its oldest packet."""
        return self._age("age")

    @cached_property
    def due(self) -> Ints:
        """Along a third axis, its packets for which this slot is the last, the last but one..."""
        lefts = range(1, max(self._observer.due_slots, 1) + 1)
        return np.stack([self._packets(f"due{left}") for left in lefts], axis=2)

    @cached_property
    def action_masks(self) -> Bools:
        """Of shape (batch, actions): whether the action's user and rate have something to send.

        If no user has, every action is allowed.
        """
        fits = self.waiting[:, :, None] | (self._task.block_packets > 0)
        allowed = (self.ready[:, :, None] & fits).reshape(len(fits), -1)
        allowed |= ~allowed.any(axis=1, keepdims=True)
        return allowed.repeat(len(self._task.powers), axis=1)

    def _whole(self, name: str, top: int | Ints) -> Ints:
        whole: Floats = np.rint(self.entry(name) * top)
        return whole.astype(np.int64)

    def _packets(self, name: str) -> Ints:
        return np.rint(_unsquash(self.entry(name), self._observer.packet_scale)).astype(np.int64)

    def _age(self, name: str) -> Ints:
        deadline = self._task.deadline
        if isinstance(deadline, int):
            return self._whole(name, deadline) - 1
        deadlines = self._task.traffic.deadlines
        unlimited = np.rint(_unsquash(self.entry(name), _TYPICAL_WAIT)).astype(np.int64)
        return np.where(deadlines, self._whole(name, deadlines), unlimited) - 1


def _unsquash(shown: Array, scale: Reals) -> Floats:
    """The x that shows as x / (x + `scale`)."""
    share = shown.astype(float)
    values: Floats = scale * share / np.maximum(1 - share, np.finfo(np.float32).epsneg)
    return values
