"""ACK/NACK whose receiver also uses the gain.

It gives up a packet that another slot is unlikely to save. When no packet can go on, the symbol is
free, and says whether the next one begins in a good slot or a poor one.
"""

from functools import partial

from harq_gym._types import Floats
from harq_gym.baselines.feedback.fitting.design import Design
from harq_gym.baselines.feedback.fitting.link import LinkModel, shannon_rate
from harq_gym.baselines.feedback.fitting.scheme import (
    STEP,
    STEP_DB,
    Scheme,
    from_db,
    offsets_db,
    positive,
    signed,
)
from harq_gym.baselines.feedback.protocols import ack_nack
from harq_gym.baselines.feedback.protocols.ack_nack import ACK, NACK
from harq_gym.envs.feedback.receiver import OPEN_CASE

_POOR, _GOOD = 0, 1


def starts(link: LinkModel) -> list[Scheme]:
    """One that sends in a poor slot, and one that waits for a good one."""
    if link.max_attempts == 1:
        return []
    parameters = [
        *ack_nack.parameters(link),
        positive("hope", "share of the gain that would decode", 0.22, 2 * STEP),
        positive("good_gain", "linear", 0.4 * link.one_slot(True, 1).gain, 2 * STEP),
        offsets_db("good_power_db"),
    ]
    if link.adapt_rate:
        parameters += [
            offsets_db("good_rate_db", step=2 * STEP_DB),
            signed("poor_rate_db", "dB", -2.2, 2 * STEP_DB),
        ]
    sending = [*parameters, offsets_db("poor_power_db")]
    return [
        Scheme("informed ack-nack", sending, partial(build, link)),
        Scheme("informed ack-nack (wait)", parameters, partial(build, link)),
    ]


def build(
    link: LinkModel,
    power: float,
    design_gain: float,
    attempt_db: Floats,
    hope: float,
    good_gain: float,
    good_power_db: float,
    poor_power_db: float | None = None,
    good_rate_db: float = 0.0,
    poor_rate_db: float = 0.0,
) -> Design:
    """State 0 has no packet that can go on. With no `poor_power_db`, it waits out a poor slot."""
    design = ack_nack.build(link, power, design_gain, attempt_db, tests=1)
    design.symbols[1:, OPEN_CASE], design.margins[1:] = (ACK, NACK), hope

    design.restarts[0] = True
    design.symbols[0], design.floors[0], design.margins[0] = (_POOR, _GOOD), good_gain, 0
    design.powers[0, _GOOD] *= from_db(good_power_db)
    design.rates[0, _GOOD] = shannon_rate(power * design_gain * from_db(good_rate_db))
    design.rates[0, _POOR] = shannon_rate(power * design_gain * from_db(poor_rate_db))
    if poor_power_db is None:
        design.powers[0, _POOR], design.next_states[0, _POOR] = 0, 0
    else:
        design.powers[0, _POOR] *= from_db(poor_power_db)
    return design
