"""How a receiver combines the attempts of one packet. The simulator and the solvers share these.

The decoder's state is the paper's ξ, here `deficit`: the SNR that one more slot must bring for
the packet to decode, as a fraction of θ = 2**rate - 1. It starts at 1. `progress` is the same
state on the axis along which the rule adds up, from 0 for nothing to 1 for enough.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from harq_gym import _checks
from harq_gym._types import Floats, Reals


def required_snr(rate: float) -> float:
    """θ: the SNR at which one slot carries `rate` bits per channel use.

    >>> round(required_snr(2), 12)
    3.0
    """
    return math.expm1(rate * math.log(2))


@dataclass(frozen=True)
class Combining(ABC):
    """A combining rule."""

    name: ClassVar[str]
    accumulates: ClassVar[Literal["nothing", "snr", "information"]]

    @abstractmethod
    def absorb(self, deficit: Floats, snr: Reals, theta: Reals) -> Floats:
        """The deficit after a slot received at `snr` that did not decode the packet."""

    def snr_between(self, deficit: Floats, target: Reals, theta: float) -> Floats:
        """The SNR that takes the deficit to `target`: the inverse of `absorb`."""
        return theta * (deficit - target)

    def progress(self, deficit: Floats, theta: float) -> Floats:
        """The accumulated share of what decoding needs."""
        return 1 - deficit

    def deficit(self, progress: Floats, theta: float) -> Floats:
        """The inverse of `progress`."""
        return 1 - progress


class _Aloha(Combining):
    name = "alo"
    accumulates = "nothing"

    def absorb(self, deficit: Floats, snr: Reals, theta: Reals) -> Floats:
        return deficit + 0 * snr


class _Repetition(Combining):
    name = "rtd"
    accumulates = "snr"

    def absorb(self, deficit: Floats, snr: Reals, theta: Reals) -> Floats:
        return deficit - snr / theta


class _IncrementalRedundancy(Combining):
    name = "inr"
    accumulates = "information"

    def absorb(self, deficit: Floats, snr: Reals, theta: Reals) -> Floats:
        return (deficit - snr / theta) / (1.0 + snr)

    def snr_between(self, deficit: Floats, target: Reals, theta: float) -> Floats:
        return theta * (deficit - target) / (1 + theta * target)

    def progress(self, deficit: Floats, theta: float) -> Floats:
        missing: Floats = np.log1p(theta * deficit) / np.log1p(theta)
        return 1 - missing

    def deficit(self, progress: Floats, theta: float) -> Floats:
        snr: Floats = np.expm1((1 - progress) * np.log1p(theta))
        return snr / theta


_RULES: dict[str, type[Combining]] = {
    "alo": _Aloha,
    "rtd": _Repetition,
    "inr": _IncrementalRedundancy,
    "type-i": _Aloha,
    "chase": _Repetition,
    "ir": _IncrementalRedundancy,
}


def as_combining(name: object) -> Combining:
    """Return the rule that ``combining=`` names."""
    if isinstance(name, Combining):
        return name
    return _RULES[_checks.choice("combining", name, _RULES)]()
