"""The observation: what the transmitter has been told, in the entries that `Observer` names.

A block is shown only once its NACK is known, so nothing tells of decoding any sooner.

The link is the last axis and the innermost loop, so that the processor does several at once.
Each function here fills some of one user's `entries`, of shape (entry, link).
"""

import math

from harq_gym._types import Array
from harq_gym.envs.downlink._simulator.channel import Draws
from harq_gym.envs.downlink._simulator.clock import Clock, clock_at
from harq_gym.envs.downlink._simulator.compiling import compiled
from harq_gym.envs.downlink._simulator.model import Flow, Model
from harq_gym.envs.downlink._simulator.packets import count_born_in, history_of
from harq_gym.envs.downlink._simulator.state import Answer, Block, State, User

#: A user's entries begin with the CQIs and their age, or else with these.
GAIN, MISSING, EXACT_ENTRIES = range(3)
#: These follow, counted from the end of the channel's entries.
ACK, NACK, ACK_ATTEMPT, ACK_MCS, WAITING, BLOCK_ATTEMPTS, BLOCK_MCS = range(7)
#: And with arrivals, these. The last is the first of several.
BLOCK_PACKETS, BLOCK_AGE, READY, QUEUE, AGE, DUE = range(7, 13)


def observe(model: Model, state: State, draws: Draws, slot: int, observation: Array) -> None:
    """Fill in an observation of shape (user × entry, link), which comes as zeros."""
    clock = clock_at(state, slot)
    users = len(state.users)
    for index in range(users):
        entries = observation[index * len(observation) // users :]
        if model.exact_cqi:
            show_gain(model, state, draws, slot, index, entries)
            entries = entries[EXACT_ENTRIES:]
        else:
            show_reports(model, state, slot, index, entries)
            entries = entries[model.cqi_history + 1 :]
        show_answer(model, state, clock, index, entries)
        show_block(model, state, slot, index, entries)
        if model.flows[index].queued:
            show_queue(model, state, clock, index, entries)
        elif model.queued:  # Beside users with arrivals, a full buffer is an endless queue.
            entries[READY, :] = 1.0
            entries[QUEUE, :] = 1.0


@compiled
def show_gain(
    model: Model, state: State, draws: Draws, slot: int, index: int, entries: Array
) -> None:
    """This slot's gain, and the share that the waiting block lacks for an even chance."""
    estimates = draws.estimates[slot - draws.first_slot, index]
    for link in range(len(estimates)):
        capacity = math.log2(1 + model.budget * estimates[link])
        entries[GAIN, link] = squashed(capacity, model.top_rate)

        user: User = state.users[index, link]
        block: Block = state.blocks[index, link, user.process]
        if not user.waiting:
            entries[MISSING, link] = 1.0
        elif not block.decoded:
            entries[MISSING, link] = max(1 - block.gathered / model.rates[block.mcs].enough, 0.0)


@compiled
def show_reports(model: Model, state: State, slot: int, index: int, entries: Array) -> None:
    """The CQIs that have arrived, the latest first, and its age.

    One that has not arrived has a negative number, and so a row that is still zeros.
    """
    links = entries.shape[1]
    latest, since_arrival = divmod(slot - model.cqi_delay, model.cqi_period)
    for past in range(model.cqi_history):
        report = state.reports[(latest - past) % len(state.reports), index]
        for link in range(links):
            entries[past, link] = report[link]

    age = 1.0
    if latest >= 0:
        age = (model.cqi_delay + since_arrival) / (model.cqi_delay + model.cqi_period)
    entries[model.cqi_history, :] = age


@compiled
def show_answer(model: Model, state: State, clock: Clock, index: int, entries: Array) -> None:
    """The answer to the slot one round trip ago, if this user was served in it."""
    answers = state.answers[clock.answer_row]
    for link in range(len(answers)):
        answer: Answer = answers[link]
        if answer.user == index and answer.attempt > 0:
            entries[ACK, link] = answer.acked
            entries[NACK, link] = not answer.acked
            entries[ACK_ATTEMPT, link] = answer.attempt / model.max_attempts
            entries[ACK_MCS, link] = (answer.mcs + 1) / len(model.rates)


@compiled
def show_block(model: Model, state: State, slot: int, index: int, entries: Array) -> None:
    """The block that would be sent again."""
    flow: Flow = model.flows[index]
    for link in range(entries.shape[1]):
        user: User = state.users[index, link]
        if user.waiting:
            block: Block = state.blocks[index, link, user.process]
            entries[WAITING, link] = 1.0
            entries[BLOCK_ATTEMPTS, link] = block.attempts / model.max_attempts
            entries[BLOCK_MCS, link] = (block.mcs + 1) / len(model.rates)
            if model.queued:
                entries[BLOCK_PACKETS, link] = squashed(block.end - block.first, flow.packet_scale)
            if flow.queued:
                entries[BLOCK_AGE, link] = model.shown_waits[index, slot - block.born + 1]


@compiled
def show_queue(model: Model, state: State, clock: Clock, index: int, entries: Array) -> None:
    """The packets that are in no block, and those of them whose deadline is near."""
    flow: Flow = model.flows[index]
    links = entries.shape[1]
    for link in range(links):
        user: User = state.users[index, link]
        queued = user.end - user.first
        entries[READY, link] = user.waiting or queued > 0
        if queued > 0:
            entries[QUEUE, link] = squashed(queued, flow.packet_scale)
            entries[AGE, link] = model.shown_waits[index, clock.slot - user.born + 1]

    for slots_after in range(min(model.due_slots, flow.lifetime)):
        born = clock.slot + slots_after - flow.lifetime + 1
        for link in range(links):
            history = history_of(state, clock, index, link)
            due = count_born_in(state.users[index, link], born, history)
            entries[DUE + slots_after, link] = squashed(due, flow.packet_scale)


@compiled
def squashed(value: float, scale: float) -> float:
    """Any value from 0 up, as one below 1."""
    return value / (value + scale)
