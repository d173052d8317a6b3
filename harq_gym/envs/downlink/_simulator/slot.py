"""One slot of every link. The numbers in the comments are those of "A slot" in the manual."""

from harq_gym._types import Ints
from harq_gym.envs.downlink._simulator.channel import Draws
from harq_gym.envs.downlink._simulator.clock import Clock, clock_at
from harq_gym.envs.downlink._simulator.compiling import compiled
from harq_gym.envs.downlink._simulator.decoding import decodes
from harq_gym.envs.downlink._simulator.model import Choice, Flow, Model
from harq_gym.envs.downlink._simulator.packets import (
    History,
    history_of,
    remove_born_in,
    remove_oldest,
)
from harq_gym.envs.downlink._simulator.state import (
    NEVER,
    Answer,
    Block,
    Outcome,
    Records,
    State,
    User,
)
from harq_gym.envs.downlink.observation import TOP_CQI


def step(
    model: Model, state: State, draws: Draws, next_draws: Draws, slot: int, actions: Ints
) -> None:
    """Play `slot` with an action for each link, and begin the next one."""
    clock = clock_at(state, slot)
    for link in range(len(actions)):
        serve(model, state, draws, clock, link, model.choices[actions[link]])
    for link in range(len(actions)):
        end_slot(model, state, clock, link)
    begin_slot(model, state, next_draws, slot + 1)


@compiled
def begin_slot(model: Model, state: State, draws: Draws, slot: int) -> None:
    """All that happens before the agent acts."""
    users, links = state.users.shape
    drawn = slot - draws.first_slot

    # 1. Packets arrive.
    if model.queued:
        arrived = state.arrived[slot % len(state.arrived)]
        for index in range(users):
            for link in range(links):
                user: User = state.users[index, link]
                if user.first == user.end:
                    user.born = slot
                user.end += draws.arrivals[drawn, index, link]
                arrived[index, link] = user.end

    # The users measure their channels. The observation shows a report only after its delay.
    if not model.exact_cqi and slot % model.cqi_period == 0:
        report = state.reports[slot // model.cqi_period % len(state.reports)]
        for index in range(users):
            for link in range(links):
                report[index, link] = cqi(model, draws.estimates[drawn, index, link]) / TOP_CQI


@compiled
def serve(
    model: Model, state: State, draws: Draws, clock: Clock, link: int, choice: Choice
) -> None:
    """Send a block to one link's chosen user, and start its answer on the way back."""
    drawn = clock.slot - draws.first_slot
    user: User = state.users[choice.user, link]
    block: Block = state.blocks[choice.user, link, user.process]
    outcome: Outcome = state.outcomes[link]
    clear(outcome)
    outcome.user = choice.user

    # 2. With no power, or nothing to send, the slot is idle and free.
    sends = choice.power > 0
    if user.waiting:
        # 3. A block whose NACK is known is sent again, at its own rate.
        outcome.mcs = block.mcs
    else:
        # 4. Otherwise a new block takes the oldest packets that fit.
        outcome.mcs = choice.mcs
        if sends:
            history = history_of(state, clock, choice.user, link)
            sends = open_block(model, user, block, choice, history)

    acked = False
    if sends:
        block.attempts += 1
        outcome.attempt = block.attempts
        outcome.cost = choice.power

        # 5. The attempts combine. When the block decodes, it pays for its packets.
        snr = choice.power * draws.gains[drawn, choice.user, link]
        soft = state.soft[choice.user, link, user.process]
        if not block.decoded and decodes(model, block, soft, snr, draws.noise[drawn, link]):
            deliver(block, outcome)
            if model.flows[choice.user].queued:
                outcome.latency = clock.slot - block.born + 1
        outcome.first_error = block.attempts == 1 and not block.decoded

        acked = block.decoded != draws.misheard[drawn, link]
        if acked or block.attempts == model.max_attempts:
            if not block.decoded:
                outcome.undecoded = block.end - block.first
            close_block(block, outcome)
        else:
            block.nack_known = clock.slot + model.round_trip

    # This row is shown again one round trip later.
    answer: Answer = state.answers[clock.answer_row, link]
    answer.user = outcome.user
    answer.attempt = outcome.attempt
    answer.mcs = outcome.mcs
    answer.acked = acked


@compiled
def end_slot(model: Model, state: State, clock: Clock, link: int) -> None:
    """Drop one link's late packets, choose each user's next process, and count the reward."""
    outcome: Outcome = state.outcomes[link]

    # With a full buffer, a block is one packet of as many bits as its rate.
    served: Flow = model.flows[outcome.user]
    size = served.packet_size if served.queued else model.rates[outcome.mcs].bits
    outcome.outage = outcome.undecoded
    lost_of_that_size = outcome.undecoded  # These are counted first, to be rounded only once.
    other_lost_bits = 0.0

    for index in range(len(state.users)):
        flow: Flow = model.flows[index]
        user: User = state.users[index, link]
        blocks = state.blocks[index, link]
        if flow.queued:
            # 6. This was the last slot of the packets that arrived `deadline` - 1 slots ago.
            history = history_of(state, clock, index, link)
            late = drop_late(user, blocks, clock.slot - flow.lifetime + 1, history, outcome)
            state.late[index, link] = late
            outcome.outage += late
            if flow.packet_size == size:
                lost_of_that_size += late
            else:
                other_lost_bits += late * flow.packet_size
        choose_process(user, blocks, clock.slot + 1)

    outcome.packet_done = outcome.delivered + outcome.outage
    outcome.bits = outcome.delivered * size
    outcome.lost_bits = lost_of_that_size * size + other_lost_bits
    outcome.reward = outcome.bits - model.price * (outcome.cost - model.budget)


@compiled
def cqi(model: Model, gain: float) -> int:
    """The highest CQI that a gain supports."""
    reached = 0
    for entry in range(len(model.cqi_gains)):
        if gain >= model.cqi_gains[entry]:
            reached += 1
    return reached


@compiled
def open_block(model: Model, user: User, block: Block, choice: Choice, history: History) -> bool:
    """Move the oldest packets that fit into a free process. Return whether there are any."""
    flow: Flow = model.flows[choice.user]
    packets = 1
    if flow.queued:
        packets = min(user.end - user.first, model.block_packets[choice.user, choice.mcs])
    if packets == 0:
        return False

    block.first = user.first
    block.end = user.first + packets
    block.born = user.born
    block.mcs = choice.mcs
    block.attempts = 0
    block.decoded = False
    block.gathered = 0.0
    block.variance = 0.0
    if flow.queued:
        remove_oldest(user, packets, history)
    return True


@compiled
def deliver(block: Block, outcome: Outcome) -> None:
    """Count a block that has just decoded. Its late packets are gone already."""
    block.decoded = True
    outcome.decoded = True
    outcome.delivered = block.end - block.first
    outcome.first_delivered = block.first


@compiled
def close_block(block: Block, outcome: Outcome) -> None:
    """Free a block's process. The block is lost unless it has decoded."""
    if not block.decoded:
        outcome.lost_blocks += 1
    block.born = NEVER
    block.nack_known = NEVER


@compiled
def drop_late(user: User, blocks: Records, born: int, history: History, outcome: Outcome) -> int:
    """Drop a user's packets from the slot `born`, in a block or not. Return how many are lost."""
    lost = 0
    if user.born == born and user.first < user.end:
        lost += remove_born_in(user, born, history)
    for process in range(len(blocks)):
        block: Block = blocks[process]
        if block.born == born:
            dropped = remove_born_in(block, born, history)
            if not block.decoded:
                lost += dropped
            if block.first == block.end:
                close_block(block, outcome)
    return lost


@compiled
def choose_process(user: User, blocks: Records, slot: int) -> None:
    """Find the block whose NACK has been known the longest by `slot`, or else a free process."""
    earliest = NEVER
    longest_waiting = 0
    free = 0
    for process in range(len(blocks)):
        nack_known = blocks[process].nack_known
        if nack_known == NEVER:
            free = process
        if nack_known < earliest:
            earliest = nack_known
            longest_waiting = process
    user.waiting = earliest <= slot
    user.process = longest_waiting if user.waiting else free


@compiled
def clear(outcome: Outcome) -> None:
    """Begin with the outcome of an idle slot."""
    outcome.cost = 0.0
    outcome.attempt = 0
    outcome.first_error = False
    outcome.decoded = False
    outcome.delivered = 0
    outcome.latency = 0
    outcome.undecoded = 0
    outcome.lost_blocks = 0
