"""All that changes as links are played, as arrays of records.

A class here declares a record's fields. It has no instances: an element of an array that was made
with its `record_type` has those attributes, in Python and in compiled code alike.
"""

import math
from functools import cache
from typing import Any, NamedTuple, TypeAlias, get_type_hints

import numpy as np

from harq_gym._types import Array, Bools, Floats, Ints
from harq_gym.envs.downlink.task import DownlinkTask
from harq_gym.phy.codes.rate_matching import MOST_LEVELS, VERSIONS

Records: TypeAlias = Any
#: Later than any slot.
NEVER = 2**62


class Packets:
    """Some consecutive packets of one user, who numbers them from 0 as they arrive."""

    #: The numbers go from `first` up to, and not including, `end`.
    first: int
    end: int
    #: The slot in which the first arrived.
    born: int


class User(Packets):
    """One user of one link. Its packets are its queue: those that are on time and in no block."""

    #: Whether it has a block whose NACK is known.
    waiting: bool
    #: The HARQ process of the one that has waited longest, or else a free process.
    process: int


class Block(Packets):
    """A HARQ process: a transport block, its packets that are on time, and its soft buffer.

    In a free process, `born` and `nack_known` are `NEVER`.
    """

    mcs: int
    attempts: int
    #: The slot in which the transmitter has the NACK of the latest attempt.
    nack_known: int
    #: A block that has decoded is still sent again if its ACK is misheard.
    decoded: bool
    #: The information so far, or the SNR with Chase combining. With no combining it stays 0.
    gathered: float
    #: The variance of that information, with the NR codes.
    variance: float
    #: The draw that decides how much this block needs in order to decode.
    noise: float


class Answer:
    """An ACK or NACK, as the transmitter will hear it."""

    user: int
    #: It is 0 for an idle slot, which has no answer.
    attempt: int
    mcs: int
    acked: bool


class Outcome:
    """What came of one link's latest slot. `DownlinkEnv` explains the fields that are in `info`."""

    bits: float
    cost: float
    user: int
    mcs: int
    attempt: int
    first_error: bool
    decoded: bool
    delivered: int
    undecoded: int
    packet_done: int
    outage: int
    lost_bits: float
    lost_blocks: int
    #: From here on, a field may be left out of `info`.
    latency: int
    #: The number of the oldest packet that was delivered.
    first_delivered: int
    reward: float


class State(NamedTuple):
    """The state of every link. A ring is an axis whose rows are used in turn, over and over.

    Attributes:
        users: (user, link).
        blocks: (user, link, process). A block is made only while none waits, so at most
            `round_trip` - 1 others are in flight, and `round_trip` processes are enough.
        soft: (user, link, process, RV, level). With the LDPC code, the binary SNR that a block has
            gathered for the bits that each RV sends on each level.
        answers: (ring of slots, link). Those of the latest round trip.
        arrived: (ring of slots, user, link). How many packets had arrived by each recent slot.
        reports: (ring of reports, user, link). The CQIs that are shown or still on their way, as
            the observation has them.
        outcomes: (link,).
        late: (user, link). The packets that the latest slot lost to their deadline.
    """

    users: Records
    blocks: Records
    soft: Floats
    answers: Records
    arrived: Ints
    reports: Array
    outcomes: Records
    late: Ints


@cache
def record_type(fields: type) -> np.dtype[Any]:
    """The NumPy type of a record with a class's annotated fields."""
    layout = np.dtype(list(get_type_hints(fields).items()), align=True)
    return np.dtype((np.record, layout))


def new_state(task: DownlinkTask, links: int) -> State:
    """Links with nothing queued, sent or reported."""
    state = State(**{name: np.zeros(*form) for name, form in _forms(task, links).items()})
    state.blocks["born"] = NEVER
    state.blocks["nack_known"] = NEVER
    return state


def clear_links(state: State, links: Bools, slot: int, arrivals: Ints) -> None:
    """Drop the blocks and answers of some links, and all packets but the `arrivals` of `slot`."""
    state.users["first"][:, links] = state.users["end"][:, links] - arrivals[:, links]
    state.users["born"][:, links] = slot
    state.users["waiting"][:, links] = False
    state.blocks["born"][:, links] = NEVER
    state.blocks["nack_known"][:, links] = NEVER
    state.answers["attempt"][:, links] = 0


def link_bytes(task: DownlinkTask) -> int:
    """The memory that one link's state takes."""
    forms = _forms(task, links=1).values()
    return sum(math.prod(shape) * np.dtype(kind).itemsize for shape, kind in forms)


def _forms(task: DownlinkTask, links: int) -> dict[str, tuple[tuple[int, ...], Any]]:
    """The shape and type of each array of a `State`."""
    users = task.users
    slots_kept = task.lifetime + 1 if task.queued else 1
    reports_kept = 1
    if task.cqi_history and task.cqi_period:
        reports_kept = task.cqi_history + math.ceil((task.cqi_delay or 0) / task.cqi_period)
    versions = VERSIONS if task.code == "nr-ldpc" else 0
    return {
        "users": ((users, links), record_type(User)),
        "blocks": ((users, links, task.round_trip), record_type(Block)),
        "soft": ((users, links, task.round_trip, versions, MOST_LEVELS), np.float64),
        "answers": ((task.round_trip, links), record_type(Answer)),
        "arrived": ((slots_kept, users, links), np.int64),
        "reports": ((reports_kept, users, links), np.float32),
        "outcomes": ((links,), record_type(Outcome)),
        "late": ((users, links), np.int64),
    }
