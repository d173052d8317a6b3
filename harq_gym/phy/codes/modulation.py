"""The information that one channel use carries, for Gaussian and square QAM inputs."""

import math
from functools import cache

import numpy as np

from harq_gym import _checks
from harq_gym._types import Floats, Reals

_LN2 = math.log(2)


class Modulation:
    """Gaussian signalling, the limit of every constellation."""

    bits_per_symbol: float = math.inf

    def information(self, snr: Reals) -> Floats:
        """Mutual information in bits."""
        return np.log1p(snr) / _LN2

    def dispersion(self, snr: Reals) -> Floats:
        """V in bits², the variance that the normal approximation uses."""
        return (1 - (1 + snr) ** -2.0) / _LN2**2

    def snr_for(self, information: Reals) -> Floats:
        """The inverse of `information`."""
        return np.expm1(np.minimum(information, 1000) * _LN2)


class _SquareQam(Modulation):
    """Uniform QAM, interpolated against Gaussian capacity so that it is exact as SNR nears 0."""

    def __init__(self, bits_per_symbol: int) -> None:
        self.bits_per_symbol = self._bits = bits_per_symbol

    def information(self, snr: Reals) -> Floats:
        capacity, information, _ = _qam_table(self._bits)
        return np.interp(super().information(snr), capacity, information)

    def dispersion(self, snr: Reals) -> Floats:
        capacity, _, dispersion = _qam_table(self._bits)
        return np.interp(super().information(snr), capacity, dispersion)

    def snr_for(self, information: Reals) -> Floats:
        capacity, table, _ = _qam_table(self._bits)
        return super().snr_for(np.interp(information, table, capacity, right=np.inf))


@cache
def _qam_table(bits: int) -> tuple[Floats, Floats, Floats]:
    """Tabulate the mean and variance of the information density by Gauss-Hermite quadrature.

    Square QAM is two independent PAM signals, each at the same SNR as the whole.
    """
    side = 2 ** (bits // 2)
    points = np.arange(1.0 - side, side, 2) / math.sqrt((side**2 - 1) / 3)
    noise, weights = np.polynomial.hermite_e.hermegauss(96)
    weights = weights / weights.sum()
    capacity = np.linspace(0, 1, 400) ** 1.5 * (bits + 4)
    amplitude = np.sqrt(np.expm1(capacity * _LN2))[:, None, None, None]
    distance = amplitude * (points[:, None] - points)[:, :, None]  # (snr, sent, other, noise)
    density = -np.log2(np.exp(-distance * (distance / 2 + noise)).mean(axis=2))
    mean = (density @ weights).mean(axis=1)
    variance = ((density - mean[:, None, None]) ** 2 @ weights).mean(axis=1)
    return capacity, np.minimum(2 * mean, capacity), 2 * variance


MODULATIONS: dict[str, Modulation] = {
    "gaussian": Modulation(),
    "qpsk": _SquareQam(2),
    "16qam": _SquareQam(4),
    "64qam": _SquareQam(6),
}


def mutual_information(snr: Reals, modulation: str = "gaussian") -> Floats:
    """Bits per channel use at a linear `snr`, in the shape of `snr`.

    `modulation` is ``"gaussian"``, ``"qpsk"``, ``"16qam"`` or ``"64qam"``.

    >>> round(float(mutual_information(1.0, "qpsk")), 3)
    0.972
    """
    if not np.all(np.asarray(snr) >= 0):
        raise ValueError("snr must be linear and non-negative")
    return MODULATIONS[_checks.choice("modulation", modulation, MODULATIONS)].information(snr)
