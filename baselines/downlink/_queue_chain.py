"""One user's queue under a deadline, as a Markov chain. The channel is no part of it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

#: What a slot can come to.
OUTCOMES = IDLE_SLOT, FAILED_SLOT, DECODED_SLOT = range(3)


class Queue(NamedTuple):
    """What waits when the transmitter decides.

    Attributes:
        ages: Of each waiting packet, in slots, oldest first.
        held: How many of the oldest are in a block that has failed.
        attempts: How often that block was sent.
    """

    ages: tuple[int, ...] = ()
    held: int = 0
    attempts: int = 0


@dataclass(frozen=True)
class Traffic:
    """Bernoulli arrivals, sent in blocks of at most `block_packets`."""

    load: float
    packet_size: float
    block_packets: int
    deadline: int
    max_attempts: int

    @property
    def offered(self) -> float:
        """The bits that arrive in a mean slot."""
        return self.load * self.packet_size

    def sent(self, queue: Queue) -> int:
        """The packets in the block that a slot with power would carry."""
        return queue.held or min(len(queue.ages), self.block_packets)

    def following(self, queue: Queue, outcome: int, arrival: bool) -> Queue:
        """The queue of the next slot."""
        ages, held, attempts = queue
        if outcome != IDLE_SLOT:
            held, attempts = self.sent(queue), attempts + 1
            if outcome == DECODED_SLOT or attempts == self.max_attempts:
                ages, held = ages[held:], 0
        on_time = tuple(age + 1 for age in ages if age + 1 < self.deadline)
        held = max(held - (len(ages) - len(on_time)), 0)
        return Queue(on_time + (0,) * arrival, held, attempts if held else 0)

    def queues(self, most: int) -> list[Queue]:
        """Every queue that can occur, the empty one first. It stops soon after `most`."""
        found, seen = [Queue()], {Queue()}
        for queue in found:
            new = {self.following(queue, o, arrival) for o in OUTCOMES for arrival in (False, True)}
            found += sorted(new - seen)
            seen |= new
            if len(found) > most:
                break
        return found
