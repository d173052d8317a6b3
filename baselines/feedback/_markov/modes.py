"""Codebooks and protocols as one kind of table: what each symbol does in each mode."""

from typing import NamedTuple

from harq_gym.envs.feedback.codebook import Codebook
from harq_gym.envs.feedback.protocol import Protocol
from harq_gym.envs.feedback.task import Task


class Mode(NamedTuple):
    """All that matters before a slot, other than the gain and the deficit.

    Attributes:
        state: The protocol's state. It is 0 for a codebook.
        attempt: The slots that the packet in hand has had, or 0 if every symbol begins a new one.
        rate: The rate of the packet in hand, or None if there is nothing left to decode.
    """

    state: int
    attempt: int = 0
    rate: float | None = None


class Move(NamedTuple):
    """What one received symbol does.

    Attributes:
        power: Linear power.
        begins: Whether the slot is the first of a packet.
        rate: The rate of the packet that is sent, or None if it has already decoded.
        success: The next mode if the slot decodes the packet.
        failure: The next mode if it does not.
    """

    power: float
    begins: bool
    rate: float | None
    success: Mode
    failure: Mode


#: The moves of each mode, by symbol. The first mode is the one after a reset.
Modes = dict[Mode, tuple[Move, ...]]


def reachable_modes(task: Task, most_moves: int) -> Modes | None:
    """The modes that some symbols lead to, or None if they have over `most_moves` moves."""
    modes: Modes = {}
    waiting = [Mode(0)]
    while waiting:
        mode = waiting.pop()
        if mode in modes:
            continue
        if task.protocol:
            moves = _protocol_moves(task.protocol, task.max_attempts, mode)
        else:
            assert task.codebook is not None
            moves = _codebook_moves(task.codebook, task.rate, task.free_ack, mode)
        modes[mode] = moves
        if len(modes) * len(moves) > most_moves:
            return None
        waiting += [move.failure for move in moves]
        waiting += [move.success for move in moves if move.power]
    return modes


def modes_with_progress(modes: Modes) -> set[Mode]:
    """The modes in which the undecoded packet may already have been sent with some power."""
    found: set[Mode] = set()
    for mode in sorted(modes, key=lambda mode: mode.attempt):
        found.update(
            move.failure
            for move in modes[mode]
            if move.failure.rate is not None and (move.power or (mode in found and not move.begins))
        )
    return found


def _codebook_moves(
    codebook: Codebook, rate: float, free_ack: bool, mode: Mode
) -> tuple[Move, ...]:
    begins = mode.attempt == 0
    sent = rate if begins else mode.rate
    moves = []
    for power, ends in zip(codebook.powers[mode.attempt], codebook.ends[mode.attempt], strict=True):
        success = Mode(0) if ends or free_ack else Mode(0, mode.attempt + 1)
        failure = Mode(0) if ends else Mode(0, mode.attempt + 1, sent)
        moves.append(Move(power, begins, sent, success, failure))
    return tuple(moves)


def _protocol_moves(protocol: Protocol, max_attempts: int, mode: Mode) -> tuple[Move, ...]:
    moves = []
    for symbol, state in enumerate(protocol.next_states[mode.state]):
        begins = mode.attempt == 0 or protocol.restarts[mode.state][symbol]
        sent = protocol.rates[mode.state][symbol] if begins else mode.rate
        attempt = 1 if begins else mode.attempt + 1
        if attempt == max_attempts or all(protocol.restarts[state]):
            success = failure = Mode(state)
        else:
            success, failure = Mode(state, attempt), Mode(state, attempt, sent)
        moves.append(Move(protocol.powers[mode.state][symbol], begins, sent, success, failure))
    return tuple(moves)
