"""Count whole packets, for a score."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from harq_gym.core.intervals import (
    Estimate,
    coherence_slots,
    outage_estimate,
    ratio_estimate,
    unmet_loss,
)
from harq_gym.core.tally import Sums, Tally
from harq_gym.envs.feedback.task import Task, memory_slots
from harq_gym.envs.feedback.vector import HarqVectorEnv

#: After the fields of `Sums`: slots with no power, and the packets that got any and their losses.
_SILENT, _SENT, _SENT_LOST = range(len(Sums._fields), len(Sums._fields) + 3)


class PacketTally(Tally):
    """Counts the packets that begin between two marks, each to its end.

    Stopping all links at one slot would cut long packets short and favour first attempts.
    """

    task: Task

    def __init__(self, task: Task, env: HarqVectorEnv, marks: Sequence[int]) -> None:
        super().__init__(task, env.num_envs, marks)
        self._env, self._pilots = env, task.idle_cost
        self._running = np.zeros((_SENT_LOST + 1, env.num_envs))
        self._sums = Sums(*self._running[:_SILENT])
        # For each mark: the totals when each link's first packet from that slot on began.
        self._readings = np.zeros((len(marks), *self._running.shape))
        self._unread = np.array([np.full(env.num_envs, mark > 0) for mark in marks])
        # Of the packet in hand: whether it has had any power, and its bits.
        self._powered = np.zeros(env.num_envs, dtype=bool)
        self._payload = np.zeros(env.num_envs)

    def add(self, slot: int, info: Mapping[str, Any]) -> None:
        if self.task.protocol:  # Its packet is known to be over only when another replaces it.
            self._end_packets(slot, info)
            self._count_slot(info)
        else:
            self._count_slot(info)
            self._end_packets(slot + 1, info)

    def _count_slot(self, info: Mapping[str, Any]) -> None:
        self._sums.bits[:] += info["bits"]
        self._sums.energy[:] += info["cost"]
        self._sums.slots[:] += 1
        silent = info["cost"] <= self._pilots
        self._running[_SILENT] += silent
        self._powered |= ~silent
        self._payload = self._env.payload

    def _end_packets(self, next_start: int, info: Mapping[str, Any]) -> None:
        ended, lost = info["packet_done"], info["outage"]
        self._sums.packets[:] += ended
        self._sums.outages[:] += lost
        self._sums.lost_bits[:] += lost * self._payload
        self._running[_SENT] += ended & self._powered
        self._running[_SENT_LOST] += lost & self._powered
        self._powered &= ~ended
        for mark, reading, waiting in zip(self.marks, self._readings, self._unread, strict=True):
            if mark <= next_start < mark + self.task.max_attempts:
                np.copyto(reading, self._running, where=waiting & ended)
                waiting &= ~ended

    def stretches(self) -> list[Sums]:
        return [Sums(*(after - before)[:_SILENT]) for before, after in pairwise(self._readings)]

    def loss_burst(self) -> float:
        # A ladder on the wrong rung loses packets until it has climbed back.
        task, steps = self.task, self.marks[-1] - self.marks[0]
        burst = max(coherence_slots(task.fading, steps), memory_slots(task) / task.max_attempts)
        packets = self.total().packets
        unmet = unmet_loss(len(packets), task.impairments.gain_db)
        return max(burst, unmet * float(packets.mean()))

    def figures(self, confidence: float) -> dict[str, Estimate]:
        sums = self.total()
        counts = self._readings[-1] - self._readings[0]
        burst = self.loss_burst()
        figures = {"silence": ratio_estimate(counts[_SILENT], sums.slots, confidence, most=1)}
        if counts[_SENT].any():
            lost, sent = counts[_SENT_LOST], counts[_SENT]
            figures["sent_outage"] = outage_estimate(lost, sent, burst, confidence)
        lost, offered = sums.outages, sums.packets
        offered_bits = sums.bits + sums.lost_bits
        if self.task.protocol and self.task.protocol.fixed_rate is None and offered_bits.any():
            mean_payload = offered_bits.sum() / sums.packets.sum()
            lost, offered = sums.lost_bits / mean_payload, offered_bits / mean_payload
        return figures | {"bit_outage": outage_estimate(lost, offered, burst, confidence)}
