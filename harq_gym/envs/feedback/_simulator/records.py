"""The records that a step takes and returns. Each field holds one value for each link."""

from dataclasses import dataclass
from typing import NamedTuple, TypedDict

from harq_gym._types import Bools, Floats, Ints


class Draw(NamedTuple):
    """Everything random about one slot.

    Attributes:
        gain: The true power gain γ.
        estimate: What the agent takes it to be.
        decoder_gain: The gain that decoding can use.
        feedback_noise, decoder_noise: Uniform on [0, 1), on links that have such noise.
        mean_gain: What the link drew from a range of ``gain_db``, on links that have one.
    """

    gain: Floats
    estimate: Floats
    decoder_gain: Floats
    feedback_noise: Floats
    decoder_noise: Floats
    mean_gain: Floats


@dataclass(slots=True)
class SoftBuffer:
    """What a practical decoder keeps of a packet's attempts.

    Attributes:
        total: The accumulated SNR or information, as the combining rule has it.
        dispersion: The accumulated V of the normal approximation.
        blocks: The slots that make up the codeword so far.
        noise: The packet's one uniform draw.
    """

    total: Floats
    dispersion: Floats
    blocks: Floats
    noise: Floats


@dataclass(slots=True)
class LinkState:
    """What a link carries from one slot to the next. A step never changes it in place.

    Attributes:
        attempt: The slots that the packet in hand has had.
        deficit: The SNR that one more slot must bring, over θ. It is `DECODED` once none is needed.
        buffer: None before the first slot, and always for the ideal code.
        transmitter: A protocol's state. It stays 0 for the other transmitters, like `opening`.
        opening: The entry of a protocol's tables that began the packet, and so set its rate.
        belief: What the receiver takes this state to be, or None if it is sure to be right.
    """

    attempt: Ints
    deficit: Floats
    buffer: SoftBuffer | None
    transmitter: Ints
    opening: Ints
    belief: "LinkState | None" = None


class SlotInfo(TypedDict):
    """The `info` of one slot."""

    cost: Floats
    bits: Floats
    gain: Floats
    attempt: Ints
    packet_done: Bools
    outage: Bools


INFO_KEYS = tuple(SlotInfo.__annotations__)
