"""The scales on which the learners measure channels and blocks."""

import numpy as np

from harq_gym._types import Array, Floats
from harq_gym.envs.downlink.task import DownlinkTask

#: In bits per channel use. It stands in for what a rate that never decodes would need.
MOST_CAPACITY = 60.0
WIDEST_INPUT = 3


def capacity(snr: Array) -> Floats:
    """log2(1 + SNR), the scale on which channels are compared with what rates need."""
    bits: Floats = np.minimum(np.log2(1 + snr), MOST_CAPACITY)
    return bits


def block_bits(task: DownlinkTask) -> Floats:
    """The most bits per channel use in a block of each rate."""
    bits: Floats = task.block_packets * np.array(task.packet_size or task.rates)
    return bits
