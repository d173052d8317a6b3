"""Codes with several rates, among which a transmitter chooses.

Each method takes linear SNRs and `mcs`, the index of a rate, as arrays that broadcast together.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from harq_gym._types import Floats, Ints, Reals
from harq_gym.phy.codes.bicm import POINTS, POINTS_PER_BIT, bicm_table
from harq_gym.phy.codes.bler import BlerTable
from harq_gym.phy.nr import CQI_BLER, CQI_ZERO_DB, Scheme

_LN2 = math.log(2)
_SEARCHED_DB, _HALVINGS = 400.0, 56


class Code(ABC):
    """How likely a block is to fail, at each of `rates`."""

    def __init__(self, rates: Sequence[float]) -> None:
        self.rates: Floats = np.array(rates, dtype=float)

    @abstractmethod
    def bler(self, snr: Reals, mcs: Ints) -> Floats:
        """The chance that a first attempt fails."""

    @abstractmethod
    def cqi_thresholds(self, table: Sequence[Scheme]) -> Floats:
        """`thresholds` at 10%, for the entries of a CQI table."""

    def cqi_snrs(self, table: Sequence[Scheme]) -> Floats:
        """The least SNR at which each CQI is reported, from CQI 0 on."""
        needed = self.cqi_thresholds(table)
        least = np.minimum.accumulate(needed[::-1])[::-1]  # The highest entry that fits is sent.
        return np.append(least[0] / 10 ** (CQI_ZERO_DB / 10), least)

    def thresholds(self, bler: float) -> Floats:
        """For each rate, the least SNR at which a first attempt fails at most that often.

        It is infinite if no SNR is enough.
        """
        mcs = np.arange(len(self.rates))
        low, high = np.full((2, len(mcs)), [[-_SEARCHED_DB], [_SEARCHED_DB]])
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            enough = self.bler(10 ** (middle / 10), mcs) <= bler
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return np.where(high < _SEARCHED_DB, 10 ** (high / 10), np.inf)

    def information(self, snr: Reals, mcs: Ints) -> Floats:
        """The bits per channel use that one attempt brings, which incremental redundancy adds."""
        return np.log1p(snr) / _LN2

    def snr_for(self, information: Reals, mcs: Ints) -> Floats:
        """The inverse of `information`."""
        return np.expm1(information * _LN2)


class IdealCode(Code):
    """Decodes exactly when log2(1 + SNR) reaches the rate."""

    def bler(self, snr: Reals, mcs: Ints) -> Floats:
        return np.less(snr, self.thresholds(0)[mcs]).astype(float)

    def thresholds(self, bler: float) -> Floats:
        return np.exp2(self.rates) - 1

    def cqi_thresholds(self, table: Sequence[Scheme]) -> Floats:
        return IdealCode([scheme.rate for scheme in table]).thresholds(CQI_BLER)


class NrCode(Code):
    """5G's LDPC code: the normal approximation on BICM capacity, at an SNR lowered by `gap_db`.

    Attributes:
        capacity, dispersion: The `bicm_table` of each constellation, end to end.
        starts: Where each rate's constellation begins in those.
    """

    def __init__(self, schemes: Sequence[Scheme], blocklength: int, gap_db: float) -> None:
        super().__init__([scheme.rate for scheme in schemes])
        self.blocklength = blocklength
        self.gap_db = gap_db
        self.gap = 10 ** (gap_db / 10)
        sizes, which = np.unique(
            [scheme.bits_per_symbol for scheme in schemes], return_inverse=True
        )
        self.capacity, self.dispersion = np.hstack([bicm_table(int(bits)) for bits in sizes])
        self.starts: Ints = which * POINTS

    def bler(self, snr: Reals, mcs: Ints) -> Floats:
        from scipy.special import ndtr

        spread = np.sqrt(self._read(self.dispersion, snr, mcs) / self.blocklength)
        return ndtr(self.shortfall(snr, mcs) / np.maximum(spread, 1e-100))

    def shortfall(self, snr: Reals, mcs: Ints) -> Floats:
        """The bits per channel use that a first attempt lacks, before its noise."""
        return self.rates[mcs] - self.information(snr, mcs)

    def cqi_thresholds(self, table: Sequence[Scheme]) -> Floats:
        return type(self)(table, self.blocklength, self.gap_db).thresholds(CQI_BLER)

    def information(self, snr: Reals, mcs: Ints) -> Floats:
        return self._read(self.capacity, snr, mcs)

    def snr_for(self, information: Reals, mcs: Ints) -> Floats:
        information, starts = np.broadcast_arrays(information, self.starts[mcs])
        gaussian = np.empty(starts.shape)
        for start in np.unique(self.starts):
            curve = self.capacity[start : start + POINTS]
            rows = starts == start
            gaussian[rows] = np.interp(information[rows], curve, np.arange(POINTS) / POINTS_PER_BIT)
        return self.gap * super().snr_for(gaussian, mcs)

    def _read(self, table: Floats, snr: Reals, mcs: Ints) -> Floats:
        position = np.minimum(POINTS_PER_BIT * np.log2(1 + snr / self.gap), POINTS - 1)
        values: Floats = np.interp(self.starts[mcs] + position, np.arange(len(table)), table)
        return values


class MeasuredCode(Code):
    """A measured curve for each rate.

    Combined attempts count as the one attempt that has the same Gaussian capacity.
    """

    def __init__(self, rates: Sequence[float], tables: Sequence[BlerTable]) -> None:
        super().__init__(rates)
        self.tables = tuple(tables)

    def bler(self, snr: Reals, mcs: Ints) -> Floats:
        snr, mcs = np.broadcast_arrays(snr, mcs)
        errors = np.empty(snr.shape)
        for used in np.unique(mcs):
            errors[mcs == used] = self.tables[used](snr[mcs == used])
        return errors

    def cqi_thresholds(self, table: Sequence[Scheme]) -> Floats:
        """An entry with no curve is as far from Shannon's SNR, in dB, as the rates around it."""
        gaps = np.log(self.thresholds(CQI_BLER) / IdealCode(list(self.rates)).thresholds(CQI_BLER))
        known = [mcs for mcs in np.argsort(self.rates) if np.isfinite(gaps[mcs])]
        if not known:
            raise ValueError(f"a CQI needs a curve in bler that falls to {CQI_BLER:g}; none does")
        shannon = IdealCode([scheme.rate for scheme in table])
        gap = np.exp(np.interp(shannon.rates, self.rates[known], gaps[known]))
        thresholds: Floats = gap * shannon.thresholds(CQI_BLER)
        return thresholds
