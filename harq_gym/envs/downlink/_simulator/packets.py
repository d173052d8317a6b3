"""Packets, from their arrival to their deadline.

No packet is stored. A queue or a block is a range of numbers, and the user's `History` says in
which slot each number came.
"""

from typing import NamedTuple

from harq_gym._types import Ints
from harq_gym.envs.downlink._simulator.clock import Clock, clock_at
from harq_gym.envs.downlink._simulator.compiling import compiled
from harq_gym.envs.downlink._simulator.state import Outcome, Packets, State


class History(NamedTuple):
    """One user's ring in `State.arrived`, and `Clock.lap`."""

    arrived: Ints
    lap: int


@compiled
def history_of(state: State, clock: Clock, user: int, link: int) -> History:
    """A user's arrivals up to now."""
    return History(state.arrived[:, user, link], clock.lap)


@compiled
def arrived_by(history: History, slot: int) -> int:
    """How many packets had arrived by a recent slot. That is the number of the next one."""
    # A slot of the lap before has a negative row, which counts from the end.
    count: int = history.arrived[slot - history.lap]
    return count


@compiled
def remove_oldest(packets: Packets, count: int, history: History) -> None:
    """Take out the `count` oldest packets, and find when the next one arrived."""
    packets.first += count
    if packets.first < packets.end:
        while arrived_by(history, packets.born) <= packets.first:
            packets.born += 1


@compiled
def remove_born_in(packets: Packets, slot: int, history: History) -> int:
    """Take out the oldest packets, which arrived in `slot`, and return how many they are."""
    count = min(arrived_by(history, slot), packets.end) - packets.first
    remove_oldest(packets, count, history)
    return count


@compiled
def count_born_in(queue: Packets, slot: int, history: History) -> int:
    """How many of a queue's packets arrived in a recent slot."""
    first = max(arrived_by(history, slot - 1), queue.first)
    end = max(arrived_by(history, slot), queue.first)
    return end - first


def list_latencies(state: State, slot: int, latencies: Ints) -> None:
    """Write down the latency of each packet that was delivered just before `slot`, link by link."""
    clock = clock_at(state, slot)
    listed = 0
    for link in range(len(state.outcomes)):
        outcome: Outcome = state.outcomes[link]
        if outcome.latency == 0:  # Nothing was delivered, or it came from a full buffer.
            continue
        history = history_of(state, clock, outcome.user, link)
        born = slot - outcome.latency
        for packet in range(outcome.first_delivered, outcome.first_delivered + outcome.delivered):
            while arrived_by(history, born) <= packet:
                born += 1
            latencies[listed] = slot - born
            listed += 1
