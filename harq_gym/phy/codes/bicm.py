"""The capacity and dispersion of bit-interleaved coded modulation (BICM) on Gray-labelled QAM.

A BICM receiver decodes from each bit's own likelihood, as 5G's does. It gets a little less than
the coded-modulation capacity in `modulation`.
"""

import math
from functools import cache

import numpy as np

from harq_gym._types import Floats

#: The tables are uniform in log2(1 + SNR), with this many points in each bit.
POINTS_PER_BIT = 64
#: By log2(1 + SNR) = 13, even 256-QAM carries all its bits.
POINTS = 13 * POINTS_PER_BIT + 1
_QUADRATURE_NODES = 48


@cache
def bicm_table(bits_per_symbol: int) -> tuple[Floats, Floats]:
    """The mean, in bits, and the variance of the information density, at each of `POINTS` SNRs.

    Square QAM is two independent PAM signals, each at the same SNR as the whole.
    """
    by_level, weights = _densities(bits_per_symbol)
    density = by_level.sum(axis=3)
    mean = (density @ weights).mean(axis=0)
    variance = ((density - mean[:, None]) ** 2 @ weights).mean(axis=0)
    return 2 * mean, 2 * variance


@cache
def level_table(bits_per_symbol: int) -> Floats:
    """The information in one bit of each level of the labelling, of shape (`POINTS`, levels).

    A level is a pair of bits, one of each PAM signal. The first is the most reliable.
    """
    by_level, weights = _densities(bits_per_symbol)
    information: Floats = (weights @ by_level).mean(axis=0)
    return information[:, ::-1]


def _densities(bits_per_symbol: int) -> tuple[Floats, Floats]:
    """The information density by (sent, SNR, noise, bit), and the weight of each noise."""
    bits = bits_per_symbol // 2
    side = 2**bits
    levels = np.arange(1.0 - side, side, 2) / math.sqrt((side**2 - 1) / 3)
    labels = np.arange(side) ^ (np.arange(side) >> 1)
    noise, weights = np.polynomial.hermite_e.hermegauss(_QUADRATURE_NODES)
    weights = weights / weights.sum()
    amplitudes = np.sqrt(np.exp2(np.arange(POINTS) / POINTS_PER_BIT) - 1)

    densities = []
    for sent in range(side // 2):  # The other half mirrors these.
        distance = amplitudes[:, None, None] * (levels[sent] - levels)
        likelihood = np.exp(-distance * (distance / 2 + noise[:, None]))  # (SNR, noise, level)
        agrees = ((labels ^ labels[sent])[:, None] >> np.arange(bits)) & 1 == 0  # (level, bit)
        posterior = (likelihood @ agrees) / likelihood.sum(axis=2, keepdims=True)
        densities.append(np.log2(2 * posterior))
    return np.array(densities), weights
