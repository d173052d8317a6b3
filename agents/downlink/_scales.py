"""The scales on which the learners measure channels and blocks."""

import numpy as np

from harq_gym._types import Array, Floats

#: In bits per channel use. It stands in for what a rate that never decodes would need.
MOST_CAPACITY = 60.0
WIDEST_INPUT = 3


def capacity(snr: Array) -> Floats:
    """log2(1 + SNR), the scale on which channels are compared with what rates need."""
    bits: Floats = np.minimum(np.log2(1 + snr), MOST_CAPACITY)
    return bits
