"""The schemes that `tune` and `discover` fit, one in each file. It is not a public interface.

To add one, write its file and list it here. Each entry gives the starts to race on a link.
"""

from collections.abc import Callable
from typing import NamedTuple

from harq_gym.baselines.feedback.fitting.link import LinkModel
from harq_gym.baselines.feedback.fitting.scheme import Scheme
from harq_gym.baselines.feedback.protocols import (
    ack_nack,
    chain,
    cqi,
    informed_ack_nack,
    ladder,
    tracker,
)


class Standard(NamedTuple):
    """A scheme that `tune` takes by name."""

    starts: Callable[[LinkModel], list[Scheme]]
    adapts_rate: bool = False


STANDARD = {
    "threshold": Standard(chain.papers),
    "ack-nack": Standard(ack_nack.starts),
    "power-ladder": Standard(ladder.power_ladders),
    "rate-ladder": Standard(ladder.rate_ladders, adapts_rate=True),
    "cqi": Standard(cqi.starts, adapts_rate=True),
}
#: The forms that `discover` races against those.
FURTHER = (tracker.starts, informed_ack_nack.starts, chain.power_saving)
