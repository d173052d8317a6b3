"""Question a measured curve that no code of its rate can have."""

import math
import warnings

from harq_gym.phy.codes.bler import BlerByRate, BlerTable
from harq_gym.phy.codes.mcs_keys import mcs_advice
from harq_gym.phy.combining import required_snr

#: A code fails about half the time at Shannon's SNR, and a block of a few bits a little below it.
_EVEN_CHANCE = 0.5
_MARGIN_DB = 2.0


def beats_capacity(rate: float, table: BlerTable) -> bool:
    """Whether half the blocks decode at an SNR well below the one that Shannon's bound needs."""
    return table(required_snr(rate) / 10 ** (_MARGIN_DB / 10)) <= _EVEN_CHANCE


def question_curves(curves: BlerByRate) -> None:
    """Warn, once for all of them, of the curves that beat capacity."""
    beyond = [(rate, table) for rate, table in curves if beats_capacity(rate, table)]
    if not beyond:
        return
    rate, table = beyond[0]
    shannon_db = 10 * math.log10(required_snr(rate))
    snr_db = shannon_db - _MARGIN_DB
    others = f" Of the {len(curves)} curves, {len(beyond)} do so." if len(beyond) > 1 else ""
    warnings.warn(
        f"bler beats capacity: the curve of rate {rate:g} has a BLER of "
        f"{table(10 ** (snr_db / 10)):.2g} at {snr_db:.1f} dB, and Shannon's bound needs "
        f"{shannon_db:.1f} dB.{others} Check the rate, and that the SNR is Es/N0 and not Eb/N0."
        + mcs_advice([rate for rate, _ in curves]),
        stacklevel=2,
    )
