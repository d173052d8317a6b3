"""What the transmitter has been told, and the observation that shows it."""

from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from harq_gym._types import Array, Bools, Ints
from harq_gym.envs.downlink._simulator.decoders import Decoder
from harq_gym.envs.downlink._simulator.grid import Grid, Lanes, Table
from harq_gym.envs.downlink._simulator.processes import BLANK, Processes
from harq_gym.envs.downlink._simulator.queues import Queues
from harq_gym.envs.downlink.observation import TOP_CQI
from harq_gym.envs.downlink.task import DownlinkTask


class _CqiReports:
    """Periodic CQIs, each of which is shown only once its delay has passed."""

    def __init__(self, task: DownlinkTask, grid: Grid) -> None:
        self._grid, self._period, self._delay = grid, task.cqi_period or 1, task.cqi_delay or 0
        edges, shown = task.cqi_snrs[1:] / task.budget, np.arange(TOP_CQI + 1) / TOP_CQI
        self._quantize, self._shown = grid.backend.quantizer(edges, shown)
        self._travelling: deque[Table] = deque()
        history = task.cqi_history or 1
        self._known = deque([grid.zeros(np.float32)] * history, maxlen=history)
        self._lifetime, self._age = task.observer.cqi_lifetime, 1.0

    def begin_slot(self, slot: int, estimates: Table) -> None:
        if slot % self._period == 0:
            report = self._grid.zeros(np.float32)
            for lanes in self._grid.everyone:
                report[lanes] = self._shown[self._quantize(estimates[lanes])]
            self._travelling.append(report)
        if slot >= self._delay:
            since = (slot - self._delay) % self._period
            self._age = (self._delay + since) / self._lifetime
            if since == 0:
                self._known.appendleft(self._travelling.popleft())

    def entries(self, lanes: Lanes, held: Ints) -> list[Any]:
        return [*[report[lanes] for report in self._known], self._age]


class _ExactReports:
    """This slot's gain, and what the waiting block lacks."""

    def __init__(
        self, task: DownlinkTask, grid: Grid, processes: Processes, decoder: Decoder
    ) -> None:
        self._backend, self._processes, self._decoder = grid.backend, processes, decoder
        self._budget, self._top_rate = task.budget, max(task.rates)
        self._enough, self._zero = grid.backend.table(task.observer.enough), grid.backend.real(0)

    def begin_slot(self, slot: int, estimates: Table) -> None:
        self._estimates = estimates

    def entries(self, lanes: Lanes, held: Ints) -> list[Any]:
        backend, blocks = self._backend, self._processes
        capacity = backend.log2(1 + self._budget * self._estimates[lanes])
        missing = 1 - self._decoder.gathered[held] / self._enough[blocks.mcs[held]]
        missing = backend.maximum(missing, self._zero) * backend.negate(blocks.decoded[held])
        return [capacity / (capacity + self._top_rate), missing]


class Display:
    """Builds the entries that `Observer` names, in its order.

    It shows a block only once its NACK is known, so nothing tells of decoding any sooner.
    """

    def __init__(
        self,
        task: DownlinkTask,
        grid: Grid,
        processes: Processes,
        decoder: Decoder,
        queues: Queues | None,
    ) -> None:
        self._grid, self._processes, self._queues = grid, processes, queues
        self.reports = (
            _CqiReports(task, grid)
            if task.cqi == "nr"
            else _ExactReports(task, grid, processes, decoder)
        )
        self._per_attempt, self._per_mcs = 1 / task.max_attempts, 1 / len(task.rates)
        observer = task.observer
        self._packet_scale = observer.packet_scale
        self._shown_wait = grid.backend.table(observer.shown_waits)
        self._due_slots = observer.due_slots
        silence = grid.backend.integer(0), [np.zeros(grid.links) if grid.batched else 0.0] * 4
        self._answers: deque[tuple[Ints, Sequence[Any]]] = deque(
            [silence] * task.round_trip, maxlen=task.round_trip
        )

    def answer(self, user: Ints, sent: Bools, acked: Bools, attempt: Ints, mcs: Ints) -> None:
        """Start the answer to this slot on its way back. `attempt` is 0 in an idle slot."""
        shown = acked, sent ^ acked, attempt * self._per_attempt, (mcs + 1) * sent * self._per_mcs
        self._answers.append((user + 0, shown))  # `info` hands out the array `user` itself.

    def forget(self, links: Bools) -> None:
        """Drop the answers that are on their way to some links of a batch."""
        for _ in range(len(self._answers)):
            user, shown = self._answers.popleft()
            self._answers.append((user, [value * ~links for value in shown]))

    def observe(self) -> Array:
        """A new observation of the coming slot."""
        blocks, entries = self._processes, []
        user, answer = self._answers[0]
        for lanes in self._grid.everyone:
            held = blocks.waiting[lanes]
            waits = held != BLANK
            entries += self.reports.entries(lanes, held)
            entries += self._grid.addressed(lanes, user, answer)
            attempts, mcs = blocks.attempts[held], blocks.mcs[held] + waits
            entries += (waits, attempts * self._per_attempt, mcs * self._per_mcs)
            if self._queues:
                entries += self._packets(self._queues, lanes, held, waits)
        return self._grid.observation(entries)

    def _packets(self, queues: Queues, lanes: Lanes, held: Ints, waits: Bools) -> list[Any]:
        blocks, log, head = self._processes, queues.log, queues.head[lanes]
        in_block, queued = blocks.end[held] - blocks.first[held], log.arrived[lanes] - head
        due = log.due(lanes, head, self._due_slots)
        block_packets, queue, *due = self._grid.squashed(in_block, queued, due, self._packet_scale)
        block_age = self._shown_wait[queues.block_wait[lanes]]
        age = self._shown_wait[queues.head_wait[lanes]]
        return [block_packets, block_age, waits | (queued > 0), queue, age, *due]
