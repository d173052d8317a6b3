"""A slot, and where it is found in each array that has an axis of slots."""

from typing import NamedTuple

from harq_gym.envs.downlink._simulator.compiling import compiled
from harq_gym.envs.downlink._simulator.state import State


class Clock(NamedTuple):
    """The divisions behind these are slow, so they are done once for all links.

    Attributes:
        slot: Slots since the start.
        answer_row: Its row in `State.answers`. The slot one round trip ago had the same.
        lap: The latest slot that had row 0 of `State.arrived`.
    """

    slot: int
    answer_row: int
    lap: int


@compiled
def clock_at(state: State, slot: int) -> Clock:
    return Clock(slot, slot % len(state.answers), slot - slot % len(state.arrived))
