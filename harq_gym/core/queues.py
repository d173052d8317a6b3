"""What a tally tells of the packets that wait in a queue, and so are in no share of loss."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from harq_gym.core.tally import Tally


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


class QueueTally(Tally, ABC):
    """The tally of a family whose packets may wait."""

    @abstractmethod
    def backlog(self) -> Backlog:
        """What became of the queues from the first mark to the last."""


def backlog_of(tally: Tally) -> Backlog:
    """The backlog of any family's tally."""
    return tally.backlog() if isinstance(tally, QueueTally) else Backlog()
