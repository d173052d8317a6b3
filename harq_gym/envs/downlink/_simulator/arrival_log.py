"""The age of any packet, from a count of arrivals for each recent slot."""

from abc import ABC, abstractmethod
from bisect import bisect_right
from typing import Any

import numpy as np

from harq_gym._types import Array, Ints
from harq_gym.envs.downlink._simulator.grid import Grid, Lanes, Table

#: In a log up to this deep, to compare with every row is faster than a binary search.
_SHALLOW = 128


class ArrivalLog(ABC):
    """How many packets each lane had received by each slot of a `lifetime`, and the one before.

    Attributes:
        arrived: For each lane, the packets so far.
    """

    arrived: Table

    @abstractmethod
    def add(self, arrivals: Table) -> None:
        """Begin a slot with these new packets."""

    @abstractmethod
    def count(self, lanes: Lanes, age: int) -> Ints:
        """How many packets have arrived that are now at least `age` slots old."""

    @abstractmethod
    def slots_waited(self, lanes: Lanes, packet: Ints) -> Ints:
        """The age, plus 1, of the packet with this number. It is 0 if that has not arrived."""

    @abstractmethod
    def due(self, lanes: Lanes, head: Ints, slots: int) -> Any:
        """Among the packets from `head` on, how many have 1, 2... `slots` slots left to live."""


class _SingleLog(ArrivalLog):
    """A list for each lane, the oldest count first."""

    def __init__(self, lanes: int, lifetime: int) -> None:
        self._counts = [[0] * (lifetime + 1) for _ in range(lanes)]
        self.arrived = [0] * lanes

    def add(self, arrivals: Table) -> None:
        for lane, counts in enumerate(self._counts):
            self.arrived[lane] = arrived = counts[-1] + arrivals[lane]
            counts.append(arrived)
            del counts[0]

    def count(self, lanes: Lanes, age: int) -> Any:
        return self._counts[lanes][-1 - age]

    def slots_waited(self, lanes: Lanes, packet: Ints) -> Any:
        counts = self._counts[lanes]
        return len(counts) - bisect_right(counts, packet)

    def due(self, lanes: Lanes, head: Any, slots: int) -> Any:
        due = [0] * slots
        for left, count in enumerate(self._counts[lanes][1 : slots + 1]):
            if count > head:
                due[left], head = count - head, count
        return due


class _BatchLog(ArrivalLog):
    """A ring of rows, in which each count is held as 32 bits above a base."""

    def __init__(self, lanes: int, lifetime: int) -> None:
        self._depth, self._newest = lifetime + 1, 0
        self._counts = np.zeros((self._depth, lanes), np.int32)
        self._lanes = np.arange(lanes)
        self._base, self.arrived = np.zeros((2, lanes), np.int64)

    def add(self, arrivals: Table) -> None:
        self._newest = (self._newest + 1) % self._depth
        if self._newest == 0:  # Once a lap, so that the counts never overflow.
            self._base += (latest := self._counts[-1].copy())
            self._counts -= latest
        self.arrived += arrivals
        self._counts[self._newest] = self.arrived - self._base

    def count(self, lanes: Lanes, age: int) -> Ints:
        counts: Ints = self._counts[self._newest - age][lanes] + self._base[lanes]
        return counts

    def slots_waited(self, lanes: Lanes, packet: Ints) -> Ints:
        above_base = (packet - self._base[lanes]).astype(np.int32)
        if self._depth <= _SHALLOW and isinstance(lanes, slice):
            later: Array = (self._counts > above_base).view(np.uint8).sum(axis=0, dtype=np.uint8)
            return later.astype(np.int64)
        # A binary search in every lane at once. `starts` has the row of each wait.
        ages = np.minimum(np.arange(2 * self._depth), self._depth) - 1
        starts = (self._newest - ages) % self._depth * len(self._lanes)
        lanes, waited = self._lanes[lanes], np.zeros(len(packet), np.int64)
        for bit in reversed(range(self._depth.bit_length())):
            counts = self._counts.take(starts.take(waited + 2**bit) + lanes)
            waited += (counts > above_base) << bit
        return np.minimum(waited, self._depth)

    def due(self, lanes: Lanes, head: Ints, slots: int) -> Any:
        oldest = self._newest + 1
        counts = self._counts.take(range(oldest, oldest + slots + 1), axis=0, mode="wrap")
        np.maximum(counts, (head - self._base).astype(np.int32), out=counts)
        return counts[1:] - counts[:-1]


def make_log(grid: Grid, lifetime: int) -> ArrivalLog:
    """The log that suits the grid's backend."""
    return (_BatchLog if grid.batched else _SingleLog)(grid.lanes, lifetime)
