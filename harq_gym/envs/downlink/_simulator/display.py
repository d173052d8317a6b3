"""What the transmitter has been told, and the observation that shows it."""

from collections import deque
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
        self._edges = task.cqi_snrs[1:] / task.budget
        self._quantize, self._shown = grid.backend.quantizer(
            self._edges, np.arange(TOP_CQI + 1) / TOP_CQI
        )
        self._travelling: deque[Table] = deque()
        history = task.cqi_history or 1
        self._known = deque([grid.zeros(np.float64)] * history, maxlen=history)
        self._lifetime, self._age = task.observer.cqi_lifetime, 1.0

    def begin_slot(self, slot: int, estimates: Table) -> None:
        if slot % self._period == 0:
            report = self._grid.zeros(np.float64)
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
        self._due_ages = range(task.lifetime - 1, task.lifetime - 1 - observer.due_slots, -1)
        self._zero = grid.backend.integer(0)
        silence = [grid.zeros(np.float64)] * 4
        self._answers = deque([silence] * task.round_trip, maxlen=task.round_trip)

    def answer(self, lane: Lanes, sent: Bools, acked: Bools, attempt: Ints, mcs: Ints) -> None:
        """Start the answer to this slot on its way back. `attempt` is 0 in an idle slot."""
        spread = self._grid.spread
        self._answers.append(
            [
                spread(lane, acked),
                spread(lane, sent ^ acked),
                spread(lane, attempt * self._per_attempt),
                spread(lane, (mcs + 1) * sent * self._per_mcs),
            ]
        )

    def forget(self, lanes: Bools) -> None:
        """Drop the answers that are on their way to some lanes of a batch."""
        for place in range(len(self._answers)):
            self._answers[place] = [table * ~lanes for table in self._answers[place]]

    def observe(self) -> Array:
        """A new observation of the coming slot."""
        blocks, entries = self._processes, []
        ack, nack, attempt, mcs = self._answers[0]
        for lanes in self._grid.everyone:
            held = blocks.waiting[lanes]
            waits = held != BLANK
            entries += self.reports.entries(lanes, held)
            entries += (ack[lanes], nack[lanes], attempt[lanes], mcs[lanes], waits)
            entries.append(blocks.attempts[held] * self._per_attempt)
            entries.append((blocks.mcs[held] + waits) * self._per_mcs)
            if self._queues:
                entries += self._packets(self._queues, lanes, held, waits)
        return self._grid.observation(entries)

    def _packets(self, queues: Queues, lanes: Lanes, held: Ints, waits: Bools) -> list[Any]:
        log, scale, maximum = queues.log, self._packet_scale, self._grid.backend.maximum
        head, first = queues.head[lanes], self._processes.first[held]
        in_block, queued = self._processes.end[held] - first, log.count(lanes, 0) - head
        entries = [
            in_block / (in_block + scale),
            self._shown_wait[log.slots_waited(lanes, first) * waits],
            waits | (queued > 0),
            queued / (queued + scale),
            self._shown_wait[log.slots_waited(lanes, head)],
        ]
        for age in self._due_ages:
            older, head = head, maximum(log.count(lanes, age), head)
            due = head - older
            entries.append(due / (due + scale))
        return entries
