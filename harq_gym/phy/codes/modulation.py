"""The information that one channel use carries, for Gaussian and square QAM inputs."""

import math
from functools import cache

import numpy as np

from harq_gym import _checks
from harq_gym._types import Floats, Reals

_LN2 = math.log(2)
#: From this many values, more NumPy calls cost less than a binary search for each.
_LONG = 256


class Modulation:
    """Gaussian signalling, the limit of every constellation."""

    bits_per_symbol: float = math.inf

    def information(self, snr: Reals) -> Floats:
        """Mutual information in bits."""
        return np.log1p(snr) / _LN2

    def dispersion(self, snr: Reals) -> Floats:
        """V in bits², the variance that the normal approximation uses."""
        return (1 - (1 + snr) ** -2.0) / _LN2**2

    def moments(self, snr: Reals) -> tuple[Floats, Floats]:
        """`information` and `dispersion`."""
        return self.information(snr), self.dispersion(snr)

    def snr_for(self, information: Reals) -> Floats:
        """The inverse of `information`."""
        return np.expm1(np.minimum(information, 1000) * _LN2)


class _SquareQam(Modulation):
    """Uniform QAM, interpolated against Gaussian capacity so that it is exact as SNR nears 0."""

    def __init__(self, bits_per_symbol: int) -> None:
        self.bits_per_symbol = self._bits = bits_per_symbol

    def information(self, snr: Reals) -> Floats:
        return _curves(self._bits).read(super().information(snr), 0)[0]

    def dispersion(self, snr: Reals) -> Floats:
        return _curves(self._bits).read(super().information(snr), 1)[0]

    def moments(self, snr: Reals) -> tuple[Floats, Floats]:
        information, dispersion = _curves(self._bits).read(super().information(snr), 0, 1)
        return information, dispersion

    def snr_for(self, information: Reals) -> Floats:
        capacity, table, _ = _qam_table(self._bits)
        return super().snr_for(np.interp(information, table, capacity, right=np.inf))


class _Curves:
    """`np.interp` on shared knots from 0, with the same result and no search in long arrays.

    A uniform grid, so fine that a cell holds at most one knot, leaves one comparison to make.
    """

    def __init__(self, knots: Floats, *curves: Floats) -> None:
        self._knots = knots
        self._curves = curves
        self._next = np.append(knots[1:], np.inf)
        self._slopes = [np.append(np.diff(curve) / np.diff(knots), 0) for curve in curves]
        self._cells_per_unit = 2.0 ** np.ceil(-np.log2(np.diff(knots).min()))
        cells = np.arange(knots[-1] * self._cells_per_unit + 1) / self._cells_per_unit
        self._segments = np.searchsorted(knots, cells, side="right") - 1

    def read(self, x: Floats, *which: int) -> list[Floats]:
        """Some of the curves, at x ≥ 0."""
        if x.size < _LONG:
            return [np.interp(x, self._knots, self._curves[curve]) for curve in which]
        x = np.minimum(x, self._knots[-1])
        segment = self._segments.take((x * self._cells_per_unit).astype(np.intp), mode="clip")
        segment += x >= self._next.take(segment)
        x -= self._knots.take(segment)
        return [self._slopes[i].take(segment) * x + self._curves[i].take(segment) for i in which]


@cache
def _curves(bits: int) -> _Curves:
    """Information and dispersion against Gaussian capacity."""
    return _Curves(*_qam_table(bits))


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
