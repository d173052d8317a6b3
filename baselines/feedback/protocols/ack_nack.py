"""Classical HARQ: the receiver says whether the last slot decoded, and needs no CSI."""

from functools import partial

import numpy as np

from harq_gym._types import Floats
from harq_gym.baselines.feedback.fitting.design import Design
from harq_gym.baselines.feedback.fitting.link import LinkModel, shannon_rate
from harq_gym.baselines.feedback.fitting.scheme import (
    Scheme,
    from_db,
    offsets_db,
    power_and_rate,
    stretched,
)
from harq_gym.baselines.search import Parameter
from harq_gym.envs.feedback.receiver import DECODED_CASE, SPENT_CASE

NACK, ACK = 0, 1
_MOST_KNOTS = 6


def starts(link: LinkModel) -> list[Scheme]:
    """Constant power, at the rate that suits one slot."""
    return [Scheme("ack-nack", parameters(link), partial(build, link))]


def parameters(link: LinkModel) -> list[Parameter]:
    """A power and a rate, and each attempt's change of power."""
    attempts = link.max_attempts
    return [
        *power_and_rate(link.one_slot(False, attempts), attempts),
        offsets_db("attempt_db", min(attempts, _MOST_KNOTS)),
    ]


def build(
    link: LinkModel, power: float, design_gain: float, attempt_db: Floats, tests: int = 0
) -> Design:
    """The state counts the packet's slots so far. Any further symbols repeat NACK and ACK."""
    attempts = link.max_attempts
    acks = np.arange(link.levels) % 2 == ACK
    attempt = np.where(acks, 0, np.arange(attempts)[:, None])
    design = Design.blank(attempts, link.levels, tests)
    design.powers[:] = power * from_db(stretched(attempt_db, attempts))[attempt]
    design.rates[:] = shannon_rate(power * design_gain)
    design.restarts[:] = acks
    design.next_states[:] = (attempt + 1) % attempts
    design.symbols[:, [DECODED_CASE, SPENT_CASE]] = ACK
    return design
