"""NR's LDPC code over its circular buffer, where attempts overlap and the systematic bits matter.

A bit on one level of the constellation carries as much information as a binary input at some SNR.
Copies of a bit add those SNRs. From the information that each bit of the buffer then holds:

- T is the buffer's total, over the block's own bits;
- S is the mean in the buffer's core, which has the systematic bits.

The block decodes if S > s₀, and T + noise / rate ≥ 1 + a (1 - S)² / (S - s₀). The noise is that of
the normal approximation. The constants a and s₀ are fitted to a sum-product decoder.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from harq_gym._types import Floats, Ints, Reals
from harq_gym.phy.codes.bicm import POINTS, POINTS_PER_BIT, level_table
from harq_gym.phy.codes.multirate import NrCode
from harq_gym.phy.codes.rate_matching import MOST_LEVELS, VERSIONS, buffer_of, segments_of
from harq_gym.phy.nr import Scheme

#: `binary_table` is uniform in the SNR, and ends where a bit is certain to 1 part in a million.
BINARY_POINTS_PER_SNR = 64
BINARY_POINTS = 24 * BINARY_POINTS_PER_SNR + 1
_BINARY_SNRS = np.arange(BINARY_POINTS) / BINARY_POINTS_PER_SNR
_QPSK_BITS = 2


class CoreFit(NamedTuple):
    """What a weak core costs: the a and s₀ of a base graph."""

    weight: float
    least_information: float


_FITS = {1: CoreFit(0.0255, 0.193), 2: CoreFit(0.0107, 0.0076)}


@cache
def binary_table() -> Floats:
    """The information in a bit of QPSK, at each of `BINARY_POINTS` SNRs."""
    positions = POINTS_PER_BIT * np.log2(1 + _BINARY_SNRS)
    table: Floats = np.interp(positions, np.arange(POINTS), level_table(_QPSK_BITS)[:, 0])
    return table


def _binary_snrs(bits_per_symbol: int) -> Floats:
    """By (level, point of `bicm_table`): the SNR at which a bit of QPSK carries as much."""
    snrs = np.zeros((MOST_LEVELS, POINTS))
    information = level_table(bits_per_symbol).T
    snrs[: len(information)] = np.interp(information, binary_table(), _BINARY_SNRS)
    return snrs


class LdpcCode(NrCode):
    """`NrCode`, with the buffer. Its `information` is still what an attempt brings by itself.

    Attributes:
        binary_snrs: By level, the SNR of the binary input that is as good, like `capacity`.
        levels, fits: For each rate, the levels of its constellation, and its `CoreFit`.
        segments: For each rate, the `Segments` after one RV, two, three and all four.
    """

    def __init__(self, schemes: Sequence[Scheme], blocklength: int, gap_db: float) -> None:
        super().__init__(schemes, blocklength, gap_db)
        sizes = sorted({scheme.bits_per_symbol for scheme in schemes})
        self.binary_snrs = np.hstack([_binary_snrs(bits) for bits in sizes])
        buffers = [buffer_of(scheme, blocklength) for scheme in schemes]
        self.levels = [buffer.levels for buffer in buffers]
        self.fits = [_FITS[buffer.graph.number] for buffer in buffers]
        self.segments = [
            [segments_of(buffer, sent + 1) for sent in range(VERSIONS)] for buffer in buffers
        ]

    def shortfall(self, snr: Reals, mcs: Ints) -> Floats:
        snr, mcs = np.broadcast_arrays(snr, mcs)
        levels = np.stack([self._read(table, snr, mcs) for table in self.binary_snrs], axis=-1)
        shortfalls = np.empty(snr.shape)
        for used in np.unique(mcs):
            first = self.segments[used][0]
            summed = levels[mcs == used] @ first.copies[:, 0].T
            held = np.interp(summed, _BINARY_SNRS, binary_table())
            factors = [need_factor(core, *self.fits[used]) for core in held @ first.core_shares]
            shortfalls[mcs == used] = self.rates[used] * np.array(factors) - held @ first.bits
        return shortfalls


def need_factor(core: float, weight: float, least_information: float) -> float:
    """How many times its own bits a block must gather, if its core's mean information is `core`."""
    if core <= least_information:
        return math.inf
    return 1 + weight * (1 - core) ** 2 / (core - least_information)
