"""Where each user's state is kept, for one link and for a batch.

A *lane* is one user of one link. A table has an entry for each lane: a list for one link, and a
flat array for a batch. Indexing it with one lane, or with an array of lanes, gives the backend's
own type, so the same code serves both.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from harq_gym._types import Array, Ints
from harq_gym.core.backends import Backend, Single

#: A list, or an array that may be indexed by a slice. A slice gives a view, and not a copy.
Table: TypeAlias = Any
#: An index into a table: an integer, an array of them, or a slice.
Lanes: TypeAlias = Any
#: A table of HARQ processes has two spare entries, then each lane's first process, and so on.
SPARE = 2


class Grid(ABC):
    """The users of a backend's links. Groups that share channels follow one another as links.

    Attributes:
        links: How many links are played, over all groups.
        lanes: How many users they have in all.
        batched: Whether tables are arrays.
        everyone: Indices that together cover each lane once. A batch needs only one.
    """

    everyone: Sequence[Lanes]

    def __init__(self, backend: Backend, users: int) -> None:
        self.backend, self.users = backend, users
        self.links = backend.links * backend.groups
        self.lanes, self.batched = self.links * users, not isinstance(backend, Single)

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
    def addressed(self, lanes: Lanes, user: Ints, values: Sequence[Any]) -> Sequence[Any]:
        """For `lanes`: each of a link's `values` in the lane of its `user`, and 0 in its others."""

    @abstractmethod
    def add(self, table: Table, lanes: Lanes, values: Array) -> None:
        """Add to a table's entries, among which a lane may come twice."""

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
        """The processes whose entry is below their lane's `limit`, with those lanes."""

    @abstractmethod
    def squashed(self, first: Ints, second: Ints, others: Any, scale: float) -> Sequence[Any]:
        """n / (n + `scale`) for each of these counts."""

    @abstractmethod
    def observation(self, entries: list[Any]) -> Array:
        """A new observation, from the entries of each of `everyone` in turn."""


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

    def addressed(self, lanes: Lanes, user: Ints, values: Sequence[Any]) -> Sequence[Any]:
        return values if lanes == user else [0] * len(values)

    def add(self, table: Table, lanes: Lanes, values: Array) -> None:
        table[lanes] += values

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

    def squashed(self, first: Ints, second: Ints, others: Any, scale: float) -> Sequence[Any]:
        return [count and count / (count + scale) for count in (first, second, *others)]

    def observation(self, entries: list[Any]) -> Array:
        return np.fromiter(entries, np.float32, len(entries))


class _BatchGrid(Grid):
    """Lanes are ordered by user and then by link, so that NumPy's inner loops are long."""

    def __init__(self, backend: Backend, users: int) -> None:
        super().__init__(backend, users)
        self.everyone = (slice(None),)
        self._link, self._user = np.arange(self.links), np.arange(users)[:, None]

    def table(self, values: Array) -> Table:
        return values

    def lane(self, user: Ints) -> Lanes:
        return slice(None) if self.users == 1 else user * self.links + self._link

    def addressed(self, lanes: Lanes, user: Ints, values: Sequence[Any]) -> Sequence[Any]:
        if self.users == 1:
            return values
        chosen = (user == self._user).astype(np.float32)
        return list(np.array(values, np.float32)[:, None] * chosen)

    def add(self, table: Table, lanes: Lanes, values: Array) -> None:
        np.add.at(table, lanes, values)

    def by_link(self, table: Table) -> Array:
        by_user: Array = table.reshape(self.users, self.links)
        return by_user.T

    def total(self, table: Table) -> Array:
        total: Array = table if self.users == 1 else self.by_link(table).sum(axis=1)
        return total

    def slots(self, drawn: Array) -> list[Any]:
        if self.backend.groups > 1:
            drawn = np.tile(drawn, self.backend.groups)
        return list(drawn.reshape(len(drawn), -1))

    def extremes(self, table: Table, lanes: Lanes) -> tuple[Ints, Ints]:
        entries = table[SPARE:].reshape(-1, self.lanes)
        return entries.min(axis=0), entries.max(axis=0)

    def below(self, table: Table, lanes: Lanes, limit: Ints) -> Iterable[tuple[Ints, Lanes]]:
        found = np.flatnonzero(table[SPARE:].reshape(-1, self.lanes) < limit)
        return [(SPARE + found, found % self.lanes)] if len(found) else []

    def squashed(self, first: Ints, second: Ints, others: Any, scale: float) -> Sequence[Any]:
        counts = np.concatenate([[first], [second], others], dtype=np.float32)
        counts /= counts + np.float32(scale)
        return list(counts)

    def observation(self, entries: list[Any]) -> Array:
        # In column order, as CartPole's is: each entry is then written, and read, in one run.
        stacked = np.empty((self.users, len(entries), self.links), np.float32)
        if self.users == 1:
            for column, entry in enumerate(entries):
                stacked[0, column] = entry
        else:
            for column, entry in enumerate(entries):
                shared = isinstance(entry, float)
                stacked[:, column] = entry if shared else entry.reshape(self.users, -1)
        return stacked.reshape(-1, self.links).T


def make_grid(backend: Backend, users: int) -> Grid:
    """The grid that suits the backend."""
    return (_SingleGrid if isinstance(backend, Single) else _BatchGrid)(backend, users)
