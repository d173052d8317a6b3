"""The dynamics of the link, for one link or a batch."""

from __future__ import annotations

from collections import deque
from typing import TYPE_CHECKING

import numpy as np

from harq_gym._simulator.backends import Backend
from harq_gym._simulator.channel import Channel, Draw
from harq_gym._simulator.decoders import make_decoder
from harq_gym._simulator.transmitters import make_transmitter
from harq_gym._types import Array, Values

if TYPE_CHECKING:
    from harq_gym.task import Task

INFO_KEYS = ("cost", "bits", "gain", "attempt", "packet_done", "outage")
RECENT_SLOTS = 40


class Link:
    """Plays slots. It trusts its actions, and knows nothing of episodes.

    Attributes:
        recent: If recording, the latest slots' info, each with the `deficit` that it left.
    """

    def __init__(self, task: Task, backend: Backend, record: bool = False) -> None:
        self._task, self._backend = task, backend
        self._transmitter = make_transmitter(task, backend)
        self._free_ack, self._penalty = task.free_ack, task.outage_penalty
        self._pilots = pilots = task.impairments.pilot_fraction
        self._pilot_cost = task.impairments.pilot_cost(task.budget)
        self._payload, self._price, self._budget, self._one = map(
            backend.constant, (task.rate * (1 - pilots), task.price, task.budget, 1)
        )
        self.recent: deque[dict[str, Values]] | None = (
            deque(maxlen=RECENT_SLOTS) if record else None
        )

        observer = task.observer
        self._dtype = np.int64 if observer.discrete else np.float32
        attempts, fading, information = (observer.bin_values(entry) for entry in range(3))
        self._shown_attempt = backend.table(attempts)
        self._fading_bin = self._deficit_bin = None
        if observer.fading_edges is not None:
            self._fading_bin, self._shown_fading = backend.quantizer(observer.fading_edges, fading)
        if observer.info_edges is not None:
            # Bins fall as deficits rise.
            edges, shown = observer.deficit_edges(), information[::-1]
            self._deficit_bin, self._shown_info = backend.quantizer(edges, shown)

    def start(self, rng: np.random.Generator) -> None:
        """Begin on a new channel, with a new packet."""
        self._channel = Channel(self._task, self._backend, rng)
        self._ahead: list[Draw] = self._channel.draw()
        self._slot = self._ahead.pop()
        self._decoder = make_decoder(self._task, self._backend)
        self._attempt = self._backend.full(0)
        self._past: list[Values] = [None] * self._task.history
        for _ in range(self._task.history):
            self._advance()
        if self.recent:
            self.recent.clear()

    def drop_packets(self, where: Values) -> None:
        """Begin a new packet on some links. Their fading runs on."""
        self._decoder.clear(where)
        self._attempt = self._backend.where(where, 0, self._attempt)

    def step(self, action: Values) -> tuple[Values, dict[str, Values]]:
        """Play one slot, and return its reward and info."""
        gain, _, feedback_draw, decoder_draw = self._slot
        attempt, decoder = self._attempt, self._decoder
        power, threshold, ends = self._transmitter.send(attempt, action, feedback_draw)
        decoded, newly = decoder.receive(gain, power, threshold, decoder_draw)
        done = ends | decoded if self._free_ack else ends
        outage = ends > decoded
        bits = newly * self._payload
        if self._pilots:
            power = (1 - self._pilots) * power + self._pilot_cost
        reward = bits - self._price * (power - self._budget)
        if self._penalty:
            reward = reward - self._penalty * outage
        info = {
            "cost": power,
            "bits": bits,
            "gain": gain,
            "attempt": attempt,
            "packet_done": done,
            "outage": outage,
        }
        if self.recent is not None:
            played = {**info, "deficit": decoder.deficit, "decoded": decoded}
            self.recent.append({key: np.array(value, ndmin=1) for key, value in played.items()})
        decoder.clear(done)
        self._attempt = (attempt + self._one) * (done ^ True)
        self._advance()
        return reward, info

    def observe(self) -> Array:
        """Return a new observation of the coming slot."""
        deficit = self._decoder.deficit
        if self._deficit_bin:
            information = self._shown_info(self._deficit_bin(deficit))
        else:
            information = self._task.observer.show_deficit(deficit)
        fading = self._show_gain(self._slot[1] / deficit)
        entries = (self._shown_attempt(self._attempt), fading, information, *self._past)
        return self._backend.stack(entries, self._dtype)

    def _show_gain(self, gain: Values) -> Values:
        if self._fading_bin:
            return self._shown_fading(self._fading_bin(gain))
        return self._task.observer.show_gain(gain)

    def _advance(self) -> None:
        if self._past:
            self._past = [self._show_gain(self._slot[1]), *self._past[:-1]]
        if not self._ahead:
            self._ahead = self._channel.draw()
        self._slot = self._ahead.pop()
