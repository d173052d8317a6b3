"""Each user's traffic, whether the keywords gave one value for all or a list."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from harq_gym._ranges import Range
from harq_gym._types import Array, Bools, Floats, Ints
from harq_gym.phy.arrivals import Arrivals, ArrivalTrace

#: With no deadline, a packet is still dropped at this age, so that memory stays bounded.
MAX_DEADLINE = 2000
#: So that a rate of 0.3 holds three packets of 0.1.
_ROUNDING = 1e-9


class UserTraffic(NamedTuple):
    """One user's keywords. None stands where the user has no such setting."""

    arrivals: Arrivals
    load: float | Range | None
    packet_size: float | None
    deadline: int | None
    max_outage: float | None


class Traffic:
    """Read it from ``task.traffic``. The first axis of each attribute is the user.

    Attributes:
        arrivals: ``"full"``, the name of a model, or a trace.
        queued: Whether packets arrive and wait, as opposed to a buffer that is always full.
        loads: Mean packets in a slot, or a range of those. It is 0 with a full buffer.
        packet_sizes, deadlines: They are 0 where there is none.
        lifetimes: The most slots for which a packet is kept: the deadline, or else 2,000.
        block_packets, block_bits: By (user, MCS), the most that a block holds. With a full buffer,
            a block is one packet of as many bits as its rate.
        classes: Users with the same packet size, deadline and cap are of one class. Classes are
            numbered from 0, in the order of their first users.
    """

    def __init__(self, users: Sequence[UserTraffic], rates: Sequence[float]) -> None:
        self.arrivals = tuple(user.arrivals for user in users)
        self.queued: Bools = np.array([user.arrivals != "full" for user in users])
        self.loads = tuple(map(_load, users))
        self.packet_sizes: Floats = np.array([user.packet_size or 0.0 for user in users])
        self.deadlines: Ints = np.array([user.deadline or 0 for user in users])
        self.lifetimes: Ints = np.array([user.deadline or MAX_DEADLINE for user in users])

        sizes = np.where(self.queued[:, None], self.packet_sizes[:, None], rates)
        self.block_packets: Ints = (np.array(rates) / sizes + _ROUNDING).astype(np.int64)
        self.block_bits: Floats = self.block_packets * sizes

        needs = [(user.packet_size, user.deadline, user.max_outage) for user in users]
        distinct = list(dict.fromkeys(needs))
        self.classes: Ints = np.array([distinct.index(each) for each in needs])

    @property
    def is_mixed(self) -> bool:
        """Whether there is more than one class."""
        return bool(self.classes.any())


def _load(user: UserTraffic) -> float | Range:
    if isinstance(user.arrivals, ArrivalTrace):
        return user.arrivals.load
    return user.load or 0.0


def shared(by_user: Array) -> Any:
    """The first user's part of an array if all users have the same, and otherwise the whole."""
    return by_user[0] if (by_user == by_user[0]).all() else by_user
