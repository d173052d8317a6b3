"""Add up the `info` of many links."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from harq_gym._types import Floats
from harq_gym.core.intervals import Estimate, ratio_errors
from harq_gym.core.score import duty_cycle, feasible_throughput
from harq_gym.core.task import BaseTask

_NONE_LOST = np.zeros(1)


class Sums(NamedTuple):
    """Totals for each link, each of shape (links,)."""

    bits: Floats
    energy: Floats
    slots: Floats
    packets: Floats
    outages: Floats
    lost_bits: Floats = _NONE_LOST

    def add(self, info: Mapping[str, Any]) -> None:
        """Add one slot of every link, in place."""
        self.bits[:] += info["bits"]
        self.energy[:] += info["cost"]
        self.slots[:] += info.get("played", 1)
        self.packets[:] += info.get("packet_done", 0)
        self.outages[:] += info.get("outage", 0)
        self.lost_bits[:] += info.get("lost_bits", 0)

    @property
    def throughput(self) -> float:
        return float(self.bits.sum() / self.slots.sum())

    @property
    def power(self) -> float:
        return float(self.energy.sum() / self.slots.sum())

    @property
    def outage(self) -> float:
        """The share of packets that are lost."""
        return float(self.outages.sum() / (self.packets.sum() or 1))

    @property
    def bit_outage(self) -> float:
        """The share of offered bits that are lost."""
        return float(self.lost_bits.sum() / (self.lost_bits.sum() + self.bits.sum() or 1))

    @property
    def capped_outage(self) -> float:
        """The greater of the two shares, both of which ``max_outage`` caps."""
        return max(self.outage, self.bit_outage)

    def feasible_throughput(self, budget: float, pilots: float = 0.0) -> float:
        """Throughput once duty-cycled into `budget`, whatever the outage."""
        return float(self.throughput * duty_cycle(self.power, budget, pilots))

    def link_errors(self, budget: float, pilots: float = 0.0) -> Floats:
        """What each link adds to the error of `feasible_throughput`, by the delta method.

        They have a mean of 0, and the standard error of their mean is that of the score. For two
        policies that met the same links, their difference gives a paired interval.
        """
        errors = ratio_errors(self.bits, self.slots)
        if self.power > budget:  # Then a link that spends more lowers the duty cycle.
            energy = ratio_errors(self.energy, self.slots)
            errors -= self.throughput * energy / (self.power - pilots)
        errors *= duty_cycle(self.power, budget, pilots)
        return errors

    def score(self, task: BaseTask) -> float:
        """The same under the task's budget and pilots, or 0 if it misses the task's cap."""
        return float(feasible_throughput(task, self.throughput, self.power, self.capped_outage))


class Backlog(NamedTuple):
    """The packets that the counted slots added to the queues, as shares of all that arrived.

    Attributes:
        growth: The share that chance cannot explain. It is 0 unless a queue grows.
        in_doubt: The share that may yet be lost. Unlike `growth`, it needs no proof.
        evidence: Which queue grows and by how much, in words.
    """

    growth: float = 0.0
    in_doubt: float = 0.0
    evidence: str = ""


class Capped(NamedTuple):
    """The play that one cap on outage applies to: a user's, or with no user the whole link's.

    Attributes:
        sums: Their energy and slots are the link's.
    """

    max_outage: float
    sums: Sums
    user: int | None = None
    backlog: Backlog = Backlog()


class Tally:
    """Counts the slots between each two of the rising `marks`. A family adds its own figures.

    It reads ``bits`` and ``cost``, and where they exist ``packet_done``, ``outage`` and
    ``lost_bits``. A link whose ``played`` is false spent the step on a reset.
    """

    def __init__(self, task: BaseTask, links: int, marks: Sequence[int]) -> None:
        self.task, self.marks = task, marks
        self._totals = np.zeros((len(marks) - 1, len(Sums._fields), links))

    def add(self, slot: int, info: Mapping[str, Any]) -> None:
        """Take in one slot of every link. Slots come in order from 0, the warm-up too."""
        if self.marks[0] <= slot < self.marks[-1]:
            Sums(*self._totals[bisect_right(self.marks, slot) - 1]).add(info)

    @property
    def awaits_episodes(self) -> bool:
        """Whether a link must play on past the last mark, to finish an episode that is counted."""
        return False

    def stretches(self) -> list[Sums]:
        """The totals between each two marks."""
        return [Sums(*totals) for totals in self._totals]

    def total(self) -> Sums:
        """The totals from the first mark to the last."""
        return Sums(*np.sum(self.stretches(), axis=0))

    def backlog(self) -> Backlog:
        """What became of the queues from the first mark to the last, where packets may wait."""
        return Backlog()

    def capped(self) -> list[Capped]:
        """One for each of the task's caps."""
        if self.task.max_outage is None:
            return []
        return [Capped(self.task.max_outage, self.total(), backlog=self.backlog())]

    def loss_burst(self) -> float:
        """How many packets one rare event may lose. The interval of the outage allows for it."""
        return 1.0

    def figures(self, confidence: float) -> dict[str, Estimate]:
        """The family's own figures by name. Leave out one that the play does not define.

        ``bit_outage``, ``silence`` and ``sent_outage`` have a place of their own on an
        `Evaluation`, and a cap holds for ``bit_outage`` too.
        """
        return {}

    def histograms(self) -> dict[str, list[Any]]:
        """The family's own counts by name, which have no intervals."""
        return {}
