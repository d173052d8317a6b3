"""The HARQ processes: the blocks that will be sent again."""

import numpy as np

from harq_gym._types import Bools, Ints
from harq_gym.envs.downlink._simulator.grid import SPARE, Grid, Table

#: A process that is all zeros. A new block is read from it.
BLANK = 0
#: A process that nothing reads. An idle slot is written to it.
SCRAP = 1
#: Later than any slot, and higher than any packet's number.
NEVER = 2**62


class Processes:
    """Each lane has `round_trip` processes, and each table has an entry for each process.

    Only a block that is going to be NACKed and sent again holds one. A new block is made only
    while none waits, so at most `round_trip` - 1 others are in flight, and a process is free.

    Attributes:
        mcs, attempts, decoded: A block's rate, the attempts so far, and whether one decoded.
        first, end: Its packets that are on time have the numbers from `first` up to `end`.
            `first` is `NEVER` in a free process.
        waiting: For each lane, the block whose NACK has been known the longest, or `BLANK`.
        next: For each lane, that block's process, or else a free one.
    """

    def __init__(self, grid: Grid, round_trip: int) -> None:
        self._grid, self._round_trip = grid, round_trip
        self.size = SPARE + round_trip * grid.lanes
        self.mcs, self.attempts, self.end = (self.zeros(np.int64) for _ in range(3))
        self.decoded = self.zeros(np.bool_)
        self.first = grid.table(np.where(np.arange(self.size) < SPARE, 0, NEVER))
        # A turn is the slot in which the NACK is known, with the process in its lowest bits.
        # So the least turn of a lane names the next block to send, and the greatest a free process.
        self._bits = self.size.bit_length()
        self._mask = grid.backend.integer(2**self._bits - 1)
        self._turn = grid.table(NEVER + np.arange(self.size))
        self.waiting, self.next = grid.zeros(), grid.zeros()

    def zeros(self, dtype: type) -> Table:
        """A new table, with 0 for each process."""
        return self._grid.table(np.zeros(self.size, dtype))

    def hold(self, process: Ints, slot: int, closed: Bools) -> None:
        """Keep a block that was sent in `slot` until its NACK is known, unless it is `closed`."""
        self._turn[process] = process + ((slot + self._round_trip) << self._bits) + closed * NEVER

    def free(self, process: Ints) -> None:
        """Forget these blocks."""
        self._turn[process], self.first[process] = process + NEVER, NEVER

    def free_lanes(self, lanes: Bools) -> None:
        """Forget every block of some lanes of a batch."""
        self.free(SPARE + np.flatnonzero(np.tile(lanes, self._round_trip)))

    def choose(self, slot: int) -> None:
        """Set `waiting` and `next` for `slot`."""
        later = (slot + 1) << self._bits
        for lanes in self._grid.everyone:
            earliest, latest = self._grid.extremes(self._turn, lanes)
            self.waiting[lanes] = waiting = (earliest & self._mask) * (earliest < later)
            self.next[lanes] = waiting + (latest & self._mask) * (earliest >= later)
