"""Packets, from their arrival to their deadline."""

import numpy as np

from harq_gym._types import Bools, Ints
from harq_gym.envs.downlink._simulator.arrival_log import make_log
from harq_gym.envs.downlink._simulator.grid import Grid, Lanes, Table
from harq_gym.envs.downlink._simulator.processes import BLANK, NEVER, SCRAP, Processes
from harq_gym.envs.downlink.task import DownlinkTask


class Queues:
    """Each lane numbers its packets as they arrive. A block is then a range of numbers.

    Attributes:
        head: For each lane, the oldest packet that is on time and in no block.
        log: The arrivals. The queue ends at its latest count.
        head_wait, block_wait: For each lane, the age plus 1 of the oldest packet in the queue,
            and in the block that waits. It is 0 if there is none.
    """

    def __init__(self, task: DownlinkTask, grid: Grid, processes: Processes) -> None:
        self._grid, self._processes, self._lifetime = grid, processes, task.lifetime
        self._fits = grid.backend.table(task.block_packets)
        self.head, self.log = grid.zeros(), make_log(grid, task.lifetime)
        self.head_wait, self.block_wait = grid.zeros(), grid.zeros()
        self._scrap = grid.backend.integer(SCRAP)

    def date(self) -> None:
        """Set `head_wait` and `block_wait`, once the waiting blocks are chosen."""
        blocks, slots_waited = self._processes, self.log.slots_waited
        for lanes in self._grid.everyone:
            held = blocks.waiting[lanes]
            self.head_wait[lanes] = slots_waited(lanes, self.head[lanes])
            self.block_wait[lanes] = slots_waited(lanes, blocks.first[held]) * (held != BLANK)

    def offer(self, lane: Lanes, mcs: Ints) -> Ints:
        """How many packets a new block of this rate would take."""
        length = self.log.arrived[lane] - self.head[lane]
        return self._grid.backend.minimum(length, self._fits[mcs])

    def fill(
        self, lane: Lanes, held: Ints, process: Ints, new: Bools, taken: Ints, closed: Bools
    ) -> tuple[Ints, Ints]:
        """Keep in `process` the packets of `held`, or `taken` from the queue if the block is `new`.

        Return the number of the first, and how many there are.
        """
        blocks, head = self._processes, self.head[lane]
        first = blocks.first[held] + head * new
        blocks.end[process] = end = blocks.end[held] + (head + taken) * new
        blocks.first[process] = first + closed * NEVER
        self.head[lane] = head + taken * new
        return first, end - first

    def expire(self) -> tuple[Table, Table]:
        """Drop the packets whose last slot is over.

        Return, for each lane, the packets that are lost, and the blocks that are lost with them.
        """
        grid, blocks, backend = self._grid, self._processes, self._grid.backend
        late, lost_blocks, limits = grid.zeros(), grid.zeros(), grid.zeros()
        for lanes in grid.everyone:
            limits[lanes] = limit = self.log.count(lanes, self._lifetime - 1)
            head = backend.maximum(self.head[lanes], limit)
            late[lanes] = head - self.head[lanes]
            self.head[lanes] = head
            for process, lane in grid.below(blocks.first, lanes, limit):
                end, undecoded = blocks.end[process], backend.negate(blocks.decoded[process])
                first = backend.minimum(limits[lane], end)
                grid.add(late, lane, (first - blocks.first[process]) * undecoded)
                grid.add(lost_blocks, lane, ((first == end) & undecoded) * 1)
                blocks.first[process] = first
                blocks.free(backend.where(first == end, process, self._scrap))
        return late, lost_blocks

    def empty(self, lanes: Bools) -> None:
        """Forget the packets of some lanes of a batch, except those of the coming slot."""
        np.copyto(self.head, self.log.count(slice(None), 1), where=lanes)
