"""One slot of a link, as a function of its parameters, its state, an action and a draw."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from harq_gym._ranges import any_range
from harq_gym._types import Array, Bools, Floats, Ints
from harq_gym.core.backends import Backend, Lookup
from harq_gym.envs.feedback._simulator.decoders import IdealDecoder, PracticalDecoder
from harq_gym.envs.feedback._simulator.records import Draw, LinkState, SlotInfo
from harq_gym.envs.feedback._simulator.transmitters import (
    ProtocolTransmitter,
    Transmitter,
    make_transmitter,
)
from harq_gym.envs.feedback.observation import DECODED
from harq_gym.envs.feedback.protocol import ProtocolStack
from harq_gym.envs.feedback.task import Task


@dataclass(frozen=True, slots=True)
class LinkParams:
    """What stays fixed while a link plays, in its backend's types.

    Attributes:
        free_ack: Whether a decoded packet ends at once.
        keeps_belief: Whether the receiver keeps a belief of its own about the transmitter's state.
        useful_power: From the power sent to the power that decoding can use, if they differ.
        useful_ratio: What corrects that for a link's own mean gain, if it draws one.
        payload: The bits of a decoded packet, by the entry that opened it, or None if they are
            always `fixed_payload`.
        decoded: The deficit of a decoded packet, for each link.
    """

    backend: Backend
    transmitter: Transmitter
    decoder: IdealDecoder
    free_ack: bool
    feedback_errors: bool
    keeps_belief: bool
    useful_power: Callable[[Floats], Floats] | None
    useful_ratio: Callable[[Floats, Floats], Floats] | None
    payload: Lookup[np.float64] | None
    fixed_payload: Floats
    pilot_fraction: float
    pilot_cost: float
    one: Ints
    decoded: Floats

    @classmethod
    def of(
        cls, task: Task, backend: Backend, protocols: ProtocolStack | None = None
    ) -> "LinkParams":
        """The task's link. `protocols`, one for each group of links, replace its transmitter."""
        link = task.impairments
        if task.protocol and not protocols:
            protocols = ProtocolStack.of([task.protocol])
        rates = protocols.rates.ravel() if protocols else np.array([task.rate])
        payloads = rates * (1 - link.pilot_fraction)
        decoder = IdealDecoder(task, rates, backend)
        if not link.ideal_code:
            decoder = PracticalDecoder(task, rates, backend, link.code_deficit or bool(protocols))
        free_ack = task.free_ack and not protocols
        noise_differs = link.estimation_noise and any_range(link.gain_db)
        return cls(
            backend,
            make_transmitter(task, protocols, backend),
            decoder,
            free_ack=free_ack,
            feedback_errors=link.feedback_error > 0,
            # With a free ACK, no symbol moves the state.
            keeps_belief=link.hidden_state and not free_ack,
            useful_power=link.useful_power if link.estimation_noise else None,
            useful_ratio=link.useful_ratio if noise_differs else None,
            payload=backend.table(payloads) if np.ptp(payloads) else None,
            fixed_payload=backend.real(payloads[0]),
            pilot_fraction=link.pilot_fraction,
            pilot_cost=link.pilot_cost(task.budget),
            one=backend.integer(1),
            decoded=backend.full(DECODED, np.float64),
        )


def initial_state(params: LinkParams) -> LinkState:
    """The state after a reset: nothing received, and the transmitter in state 0."""
    zeros = params.backend.full(0, np.int64)
    opening = params.backend.integer(0) if params.payload is None else zeros
    return LinkState(zeros, params.backend.full(1, np.float64), None, zeros, opening)


def step(
    params: LinkParams, state: LinkState, sent: Array, draw: Draw
) -> tuple[LinkState, SlotInfo, Floats]:
    """Play one slot. Return the next state, the slot's info, and the deficit before any new packet.

    Flags select by multiplication, which on random flags is several times faster than `where`.
    """
    transmitter = params.transmitter
    negate = params.backend.negate
    maximum = params.backend.maximum
    action = sent
    if params.feedback_errors:
        action = transmitter.corrupt(sent, draw.feedback_noise)

    before = state
    ends = None
    if isinstance(transmitter, ProtocolTransmitter):
        entry = transmitter.entry(state.transmitter, action)
        power = transmitter.power[entry]
        threshold = transmitter.threshold[entry]
        state, done, outage = _replace_packets(params, transmitter, state, entry)
    else:
        power, threshold, ends = transmitter.send(state.attempt, action)

    useful = params.useful_power(power) if params.useful_power else power
    gain = draw.decoder_gain
    if params.useful_ratio:  # It scales the gain, since the links share their thresholds.
        gain = gain * params.useful_ratio(power, draw.mean_gain)
    decoded, left, buffer = params.decoder.receive(
        state, gain, useful, threshold, draw.decoder_noise
    )
    if params.free_ack:
        newly = decoded
        undecoded = negate(decoded)
    else:  # A decoded packet can take more slots, and pays only once.
        pending = state.deficit > params.decoded
        newly = decoded & pending
        undecoded = pending ^ newly
        left = left * undecoded

    attempt = state.attempt + params.one
    least = params.decoded
    if ends is not None:  # A codebook's next packet begins now, with a deficit of 1.
        done = ends | decoded if params.free_ack else ends
        outage = ends & undecoded
        attempt = attempt * negate(done)
        least = least + done
    deficit = maximum(left, least)

    if params.pilot_fraction:
        power = (1 - params.pilot_fraction) * power + params.pilot_cost
    payload = params.fixed_payload if params.payload is None else params.payload[state.opening]
    info: SlotInfo = {
        "cost": power,
        "bits": newly * payload,
        "gain": draw.gain,
        "attempt": state.attempt,
        "packet_done": done,
        "outage": outage,
    }
    state = LinkState(attempt, deficit, buffer, state.transmitter, state.opening)
    if params.keeps_belief:
        state.belief = _follow(params, before.belief or before, sent, state, left)
    return state, info, left


def _follow(
    params: LinkParams, belief: LinkState, sent: Ints, true: LinkState, left: Floats
) -> LinkState:
    """The receiver's next belief: it takes the symbol that it sent to have arrived.

    It does know the packet that it has just received, whose flag and rate came with the slot.
    """
    transmitter = params.transmitter
    if isinstance(transmitter, ProtocolTransmitter):
        followed = transmitter.next_state[transmitter.entry(belief.transmitter, sent)]
        return LinkState(true.attempt, true.deficit, true.buffer, followed, true.opening)
    # A codebook's state is the coming slot's attempt, of which no flag has told yet.
    _, _, ends = transmitter.send(belief.attempt, sent)
    attempt = (belief.attempt + params.one) * params.backend.negate(ends)
    deficit = params.backend.maximum(left, params.decoded + ends)
    return LinkState(attempt, deficit, true.buffer, true.transmitter, true.opening)


def _replace_packets(
    params: LinkParams, transmitter: ProtocolTransmitter, state: LinkState, entry: Ints
) -> tuple[LinkState, Bools, Bools]:
    """Follow a protocol's entry. Also return where that ended a packet, and where it lost one."""
    restarts = transmitter.restarts[entry] | transmitter.must_restart[state.attempt]
    keeps = params.backend.negate(restarts)
    done = restarts & (state.attempt > 0)
    outage = done & (state.deficit > params.decoded)
    opening = state.opening
    if params.payload is not None:
        opening = opening * keeps + entry * restarts
    deficit = state.deficit * keeps + params.decoder.first_deficit[opening] * restarts
    next_state = transmitter.next_state[entry]
    return (
        LinkState(state.attempt * keeps, deficit, state.buffer, next_state, opening),
        done,
        outage,
    )
