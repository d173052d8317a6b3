"""From the package's units to those of a paper, and from a speed to a Doppler."""

from dataclasses import dataclass

from harq_gym import _checks
from harq_gym._types import RealsT

__all__ = ["Carrier"]

_LIGHT_KMH = 299_792.458 * 3600
#: NR's numerologies, from 3GPP TS 38.211. A slot lasts 1 ms at the first, and half at each next.
_SPACINGS_KHZ = (15, 30, 60, 120, 240, 480, 960)
_SYMBOLS_IN_A_SLOT = 14


@dataclass(frozen=True)
class Carrier:
    """An NR carrier. Its methods take a number or an array.

    Attributes:
        frequency_ghz: That of the carrier.
        subcarrier_spacing_khz: 15, 30, 60, 120, 240, 480 or 960.
        bandwidth_mhz: What the subcarriers fill. Leave out any guard bands.

    >>> carrier = Carrier(frequency_ghz=3.5, subcarrier_spacing_khz=30, bandwidth_mhz=18)
    >>> round(carrier.doppler(speed_kmh=30), 4), carrier.milliseconds(slots=8)
    (0.0486, 4.0)
    >>> round(carrier.megabits_per_second(throughput=3.0), 1)
    50.4
    """

    frequency_ghz: float
    subcarrier_spacing_khz: float
    bandwidth_mhz: float

    def __post_init__(self) -> None:
        _checks.number("frequency_ghz", self.frequency_ghz, 0, 1000, above=True)
        _checks.number("bandwidth_mhz", self.bandwidth_mhz, 0, 10_000, above=True)
        if self.subcarrier_spacing_khz not in _SPACINGS_KHZ:
            raise ValueError(
                f"subcarrier_spacing_khz must be one of {', '.join(map(str, _SPACINGS_KHZ))}; "
                f"got {self.subcarrier_spacing_khz!r}"
            )

    @property
    def slot_ms(self) -> float:
        """The length of a slot."""
        return _SPACINGS_KHZ[0] / self.subcarrier_spacing_khz

    def doppler(self, speed_kmh: RealsT) -> RealsT:
        """The largest Doppler shift times the slot's length, which ``"jakes:DOPPLER"`` takes."""
        shift_hz = speed_kmh / _LIGHT_KMH * self.frequency_ghz * 1e9
        return shift_hz * self.slot_ms / 1000

    def speed_kmh(self, doppler: RealsT) -> RealsT:
        """The inverse of `doppler`."""
        return doppler / self.doppler(1.0)

    def milliseconds(self, slots: RealsT) -> RealsT:
        """A latency or a deadline."""
        return slots * self.slot_ms

    def megabits_per_second(self, throughput: RealsT) -> RealsT:
        """From bits per channel use, which is one subcarrier of one symbol.

        The cyclic prefix is paid for. Pilots and control channels are not.
        """
        subcarriers = 1000 * self.bandwidth_mhz / self.subcarrier_spacing_khz
        bits_in_a_slot = throughput * subcarriers * _SYMBOLS_IN_A_SLOT
        return bits_in_a_slot / self.slot_ms / 1000
