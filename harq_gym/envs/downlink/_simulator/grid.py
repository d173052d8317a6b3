"""Where each user's state is kept, for one link and for a batch.

A *lane* is one user of one link. A table has an entry for each lane: a list for one link, and a
flat array for a batch. Indexing it with one lane, or with an array of lanes, gives the backend's
own type, so the same code serves both.
"""

from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from harq_gym._types import Array, Ints
from harq_gym.core.backends import Backend, Single

#: A list, or an array that may be indexed by a slice. A slice gives a view, and not a copy.
Table: TypeAlias = Any
#: An index into a table: an integer, an array of them, or a slice.
Lanes: TypeAlias = Any
#: In a table of HARQ processes, the real ones come after two spare entries.
SPARE = 2


class Grid(ABC):
    """The users of a backend's links. Groups that share channels follow one another as links.

    Attributes:
        links: How many links are played, over all groups.
        lanes: How many users they have in all.
        everyone: Indices that together cover each lane once. A batch needs only one.
    """

    everyone: Sequence[Lanes]

    def __init__(self, backend: Backend, users: int) -> None:
        self.backend, self.users = backend, users
        self.links = backend.links * backend.groups
        self.lanes = self.links * users

    @abstractmethod
    def table(self, values: Array) -> Table:
        """A table that holds `values`, a flat array."""

    def zeros(self, dtype: type = np.int64) -> Table:
        """A new table, with 0 for each lane."""
        return self.table(np.zeros(self.lanes, dtype))

    @abstractmethod
    def lane(self, user: Ints) -> Lanes:
        """The lane of one user of each link."""

    @abstractmethod
    def spread(self, lane: Lanes, values: Array) -> Table:
        """A table with each link's value in the given `lane`, and 0 in its others."""

    @abstractmethod
    def by_link(self, table: Table) -> Array:
        """A table as an array with the user as its last axis."""

    @abstractmethod
    def total(self, table: Table) -> Array:
        """The sum over each link's users."""

    @abstractmethod
    def slots(self, drawn: Array) -> list[Any]:
        """Split draws into slots: tables from (slots, users, links), values from (slots, links)."""

    @abstractmethod
    def extremes(self, table: Table, lanes: Lanes) -> tuple[Ints, Ints]:
        """The least and the greatest entry among each lane's processes."""

    @abstractmethod
    def below(self, table: Table, lanes: Lanes, limit: Ints) -> Iterable[tuple[Ints, Lanes]]:
        """The processes whose entry is below their lane's `limit`, with those lanes.

        No lane is in one item twice.
        """

    @abstractmethod
    def observation(self, entries: list[Any]) -> Array:
        """A new observation, from the entries of each of `everyone` in turn."""

    @abstractmethod
    def arrival_log(self, slots: int) -> "ArrivalLog":
        """A log that reaches `slots` back."""


class ArrivalLog(ABC):
    """How many packets each lane had received by each recent slot, which dates every packet."""

    @abstractmethod
    def add(self, arrivals: Table) -> None:
        """Begin a slot with these new packets."""

    @abstractmethod
    def count(self, lanes: Lanes, age: int) -> Ints:
        """How many packets have arrived that are now at least `age` slots old."""

    @abstractmethod
    def slots_waited(self, lanes: Lanes, packet: Ints) -> Ints:
        """The age, plus 1, of the packet with this number. It is 0 if that has not arrived."""


class _SingleGrid(Grid):
    def __init__(self, backend: Backend, users: int) -> None:
        super().__init__(backend, users)
        self.everyone = range(users)

    def table(self, values: Array) -> Table:
        return values.tolist()

    def zeros(self, dtype: type = np.int64) -> Table:
        return [0] * self.users

    def lane(self, user: Ints) -> Lanes:
        return user

    def spread(self, lane: Lanes, values: Array) -> Table:
        table: Table = [0] * self.users
        table[lane] = values
        return table

    def by_link(self, table: Table) -> Array:
        return np.array(table)

    def total(self, table: Table) -> Any:
        return sum(table)

    def slots(self, drawn: Array) -> Any:
        return drawn[..., 0].tolist()

    def extremes(self, table: Table, lanes: Lanes) -> tuple[Ints, Ints]:
        entries = table[SPARE + lanes :: self.users]
        return min(entries), max(entries)

    def below(self, table: Table, lanes: Lanes, limit: Ints) -> Any:
        if min(table[SPARE + lanes :: self.users]) >= limit:
            return ()
        processes = range(SPARE + lanes, len(table), self.users)
        return [(process, lanes) for process in processes if table[process] < limit]

    def observation(self, entries: list[Any]) -> Array:
        return np.fromiter(entries, np.float32)

    def arrival_log(self, slots: int) -> ArrivalLog:
        return _SingleLog(self.users, slots)


class _SingleLog(ArrivalLog):
    def __init__(self, users: int, slots: int) -> None:
        self._counts = [[0] * (slots + 1) for _ in range(users)]

    def add(self, arrivals: Table) -> None:
        for counts, new in zip(self._counts, arrivals, strict=False):
            counts.append(counts[-1] + new)
            del counts[0]

    def count(self, lanes: Lanes, age: int) -> Any:
        return self._counts[lanes][-1 - age]

    def slots_waited(self, lanes: Lanes, packet: Ints) -> Any:
        counts = self._counts[lanes]
        return len(counts) - bisect_right(counts, packet)


class _BatchGrid(Grid):
    """Lanes are ordered by user and then by link, so that NumPy's inner loops are long."""

    def __init__(self, backend: Backend, users: int) -> None:
        super().__init__(backend, users)
        self.everyone = (slice(None),)
        self._link = np.arange(self.links)

    def table(self, values: Array) -> Table:
        return values

    def lane(self, user: Ints) -> Lanes:
        return slice(None) if self.users == 1 else user * self.links + self._link

    def spread(self, lane: Lanes, values: Array) -> Table:
        if self.users == 1:
            return values
        table = np.zeros(self.lanes, values.dtype)
        table[lane] = values
        return table

    def by_link(self, table: Table) -> Array:
        by_user: Array = table.reshape(self.users, self.links)
        return by_user.T

    def total(self, table: Table) -> Array:
        total: Array = self.by_link(table).sum(axis=1)
        return total

    def slots(self, drawn: Array) -> list[Any]:
        if self.backend.groups > 1:
            drawn = np.tile(drawn, self.backend.groups)
        return list(drawn.reshape(len(drawn), -1))

    def extremes(self, table: Table, lanes: Lanes) -> tuple[Ints, Ints]:
        entries = table[SPARE:].reshape(-1, self.lanes)
        return entries.min(axis=0), entries.max(axis=0)

    def below(self, table: Table, lanes: Lanes, limit: Ints) -> Iterable[tuple[Ints, Lanes]]:
        for start in range(SPARE, len(table), self.lanes):
            if len(found := np.flatnonzero(table[start : start + self.lanes] < limit)):
                yield start + found, found

    def observation(self, entries: list[Any]) -> Array:
        # In column order, as CartPole's is: each entry is then written, and read, in one run.
        stacked = np.empty((self.users, len(entries), self.links), np.float32)
        for column, entry in enumerate(entries):
            stacked[:, column] = entry.reshape(self.users, -1) if np.ndim(entry) else entry
        return stacked.reshape(-1, self.links).T

    def arrival_log(self, slots: int) -> ArrivalLog:
        return _BatchLog(self.lanes, slots)


class _BatchLog(ArrivalLog):
    """A ring of counts. Its rows, in any order, rise with time."""

    def __init__(self, lanes: int, slots: int) -> None:
        self._counts = np.zeros((slots + 1, lanes), np.int64)
        self._lanes, self._newest = np.arange(lanes), 0

    def add(self, arrivals: Table) -> None:
        before, self._newest = self._newest, (self._newest + 1) % len(self._counts)
        np.add(self._counts[before], arrivals, out=self._counts[self._newest])

    def count(self, lanes: Lanes, age: int) -> Ints:
        counts: Ints = self._counts[self._newest - age][lanes]
        return counts

    def slots_waited(self, lanes: Lanes, packet: Ints) -> Ints:
        # A binary search in every lane at once.
        depth, width = self._counts.shape
        rows = (self._newest - np.arange(-1, 2 * depth).clip(max=depth - 1)) % depth
        starts, lanes, waited = rows * width, self._lanes[lanes], np.zeros(len(packet), np.int64)
        for bit in reversed(range(depth.bit_length())):
            waited += (self._counts.take(starts.take(waited + 2**bit) + lanes) > packet) << bit
        return np.minimum(waited, depth)


def make_grid(backend: Backend, users: int) -> Grid:
    """The grid that suits the backend."""
    return (_SingleGrid if isinstance(backend, Single) else _BatchGrid)(backend, users)
