"""A running downlink, or a batch of them."""

from collections import deque
from typing import Any

import numpy as np

from harq_gym._types import Array, Bools, Floats, Ints
from harq_gym.core.backends import Backend
from harq_gym.envs.downlink._simulator.channel import Channel, Draw
from harq_gym.envs.downlink._simulator.decoders import make_decoder
from harq_gym.envs.downlink._simulator.display import Display
from harq_gym.envs.downlink._simulator.grid import make_grid
from harq_gym.envs.downlink._simulator.processes import BLANK, SCRAP, Processes
from harq_gym.envs.downlink._simulator.queues import Queues
from harq_gym.envs.downlink.task import DownlinkTask

RECENT_SLOTS = 40
#: The most numbers that a batch may keep, which is 2 GiB.
MAX_STATE = 2**28
_NUMBERS_PER_PROCESS = 13
_SENT_KEYS = ("bits", "cost", "gains", "arrivals", "user", "mcs", "attempt", "first_error")
_FATE_KEYS = (
    "decoded",
    "delivered",
    "undecoded",
    "packet_done",
    "outage",
    "lost_bits",
    "lost_blocks",
)
_QUEUE_KEYS = ("late", "latency")


def info_keys(task: DownlinkTask) -> tuple[str, ...]:
    """The keys of a step's `info`. `DownlinkEnv` says what they hold."""
    return _SENT_KEYS + _FATE_KEYS + (_QUEUE_KEYS if task.queued else ())


class Downlink:
    """Plays slots. It trusts its actions, and knows nothing of episodes.

    With ``Batch(links, groups)`` it plays groups × links rows, one group after another, and every
    group meets the same gains, arrivals and noise.

    Attributes:
        started: Whether `start` has been called.
        recent: If recording, a copy of the `info` of the latest slots.
    """

    def __init__(self, task: DownlinkTask, backend: Backend, record: bool = False) -> None:
        self._task, self._backend, self._grid = task, backend, make_grid(backend, task.users)
        _check_size(task, self._grid.links)
        users, mcs, powers = np.indices(task.action_counts)
        self._user, self._mcs = backend.table(users), backend.table(mcs)
        self._power = backend.table(np.array(task.powers)[powers])
        self._rate = backend.table(np.array(task.rates))
        self._packet_size = backend.real(task.packet_size or 0)
        self._price, self._budget = backend.real(task.price), backend.real(task.budget)
        self._max_attempts, self._scrap = backend.integer(task.max_attempts), backend.integer(SCRAP)
        self.started = False
        self.recent: deque[dict[str, Array]] | None = deque(maxlen=RECENT_SLOTS) if record else None

    def start(self, rng: np.random.Generator) -> None:
        """Begin in slot 0 of a new channel, with nothing queued, sent or reported."""
        task, grid = self._task, self._grid
        self._channel = Channel(task, grid, rng)
        self._blocks = Processes(grid, task.round_trip)
        self._decoder = make_decoder(task, self._backend, self._blocks)
        self._queues = Queues(task, grid, self._blocks) if task.queued else None
        self._display = Display(task, grid, self._blocks, self._decoder, self._queues)
        self._ahead: list[Draw] = []
        self._slot, self.started = -1, True
        self._begin_slot()
        if self.recent:
            self.recent.clear()

    def restart(self, links: Bools) -> None:
        """Drop the packets, blocks and ACKs of some links. Their fading and CQIs run on."""
        lanes = np.tile(links, self._task.users)
        self._blocks.free_lanes(lanes)
        self._blocks.choose(self._slot)
        self._display.forget(links)
        if self._queues:
            self._queues.empty(lanes)
            self._queues.date()

    def observe(self) -> Array:
        """Return a new observation of the coming slot."""
        return self._display.observe()

    def step(self, action: Ints) -> tuple[Floats, dict[str, Any]]:
        """Play one slot, and return its reward and info.

        Flags select by multiplication, which on random flags is several times faster than `where`.
        """
        grid, blocks, queues, draw = self._grid, self._blocks, self._queues, self._draw
        negate = self._backend.negate
        user, mcs, power = self._user[action], self._mcs[action], self._power[action]
        lane = grid.lane(user)

        # A block that waits goes first, at its own rate.
        held = blocks.waiting[lane]
        new, sent = held == BLANK, power > 0
        if queues:
            taken = queues.offer(lane, mcs)
            sent = sent & (negate(new) | (taken > 0))
            power = power * sent
        mcs = blocks.mcs[held] + mcs * new
        attempt = (blocks.attempts[held] + 1) * sent
        process = self._backend.maximum(blocks.next[lane] * sent, self._scrap)

        # A block that was NACKed in error is sent again in vain, and pays only once.
        decodes = self._decoder.receive(held, process, mcs, draw.gains[lane] * power, draw.luck)
        known = blocks.decoded[held]
        received = known | (decodes & sent)
        decoded, acked = received ^ known, (received ^ draw.flipped) & sent
        closed = acked | (attempt == self._max_attempts)
        lost = closed & negate(received)
        blocks.mcs[process], blocks.attempts[process] = mcs, attempt
        blocks.decoded[process] = received
        blocks.hold(process, self._slot, closed)
        self._display.answer(user, sent, acked, attempt, mcs)

        info = {
            "cost": power,
            "gains": grid.by_link(draw.gains),
            "arrivals": grid.by_link(draw.arrivals),
            "user": user,
            "mcs": mcs,
            "attempt": attempt,
            "first_error": (attempt == 1) & negate(received),
            "decoded": decoded,
        }
        if queues:
            first, packets = queues.fill(lane, held, process, new & sent, taken, closed)
            self._delivery = lane, first, packets * decoded
            info["latency"] = (queues.block_wait[lane] + queues.head_wait[lane] * new) * decoded
            late, expired_blocks = queues.expire()
            info["late"] = grid.by_link(late)
            size, delivered, undecoded = self._packet_size, packets * decoded, packets * lost
            outage, lost_blocks = undecoded + grid.total(late), lost + grid.total(expired_blocks)
        else:
            size, delivered, undecoded = self._rate[mcs], decoded * 1, lost * 1
            outage, lost_blocks = lost * 1, lost * 1
        info["bits"] = bits = delivered * size
        info["delivered"], info["undecoded"] = delivered, undecoded
        info["packet_done"], info["outage"] = delivered + outage, outage
        info["lost_bits"], info["lost_blocks"] = outage * size, lost_blocks

        if self.recent is not None:
            self.recent.append({key: np.array(value, ndmin=1) for key, value in info.items()})
        self._begin_slot()
        return bits - self._price * (power - self._budget), info

    def latencies(self) -> tuple[Ints, Ints]:
        """The link and the latency of each packet that a batch delivered in its latest slot."""
        assert self._queues
        lane, first, count = self._delivery
        links = np.repeat(np.arange(len(count)), count)
        packets = np.arange(len(links)) + (first + count - count.cumsum())[links]
        lanes = np.arange(self._grid.lanes)[lane][links]
        return links, self._queues.log.slots_waited(lanes, packets) - 1  # A slot has begun since.

    def _begin_slot(self) -> None:
        self._slot += 1
        self._ahead = self._ahead or self._channel.draw()
        self._draw = draw = self._ahead.pop()
        self._blocks.choose(self._slot)
        if self._queues:
            self._queues.log.add(draw.arrivals)
            self._queues.date()
        self._display.reports.begin_slot(self._slot, draw.estimates)


def _check_size(task: DownlinkTask, links: int) -> None:
    reports = (task.cqi_delay or 0) // (task.cqi_period or 1) + len(task.observer.entries)
    numbers = _NUMBERS_PER_PROCESS * task.round_trip + task.queued * task.lifetime + reports
    if links > (most := MAX_STATE // (numbers * task.users)):
        raise ValueError(
            f"at most {most:,} links fit in memory with these users, round_trip and deadline; "
            f"got {links:,}"
        )
