"""What the transmitter does with each feedback symbol."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from harq_gym import limits
from harq_gym._types import Bools, Floats
from harq_gym.phy.combining import required_snr


@dataclass(frozen=True)
class Codebook:
    """Two tables indexed by (attempt, level).

    Attributes:
        powers: The linear power to send with.
        ends: Whether the transmitter moves to a new packet after the slot.

    >>> Codebook.build([[0, 12], [0, 15]]).ends
    ((False, True), (True, True))
    """

    powers: tuple[tuple[float, ...], ...]
    ends: tuple[tuple[bool, ...], ...]

    def __post_init__(self) -> None:
        powers = as_powers(self.powers)
        ends = as_ends(self.ends)
        if powers.ndim != 2 or ends.shape != powers.shape:
            raise ValueError(
                "powers and ends must be tables of one shape, (max_attempts, levels); "
                f"got powers {powers.shape} and ends {ends.shape}"
            )
        object.__setattr__(self, "powers", tuple(map(tuple, powers.tolist())))
        object.__setattr__(self, "ends", tuple(map(tuple, ends.tolist())))

    @classmethod
    def build(cls, powers: object, ends: object = None) -> Codebook:
        """Make a codebook from array-likes. By default level 0 continues and the others end."""
        table = np.atleast_2d(as_powers(powers))
        pattern = paper_ends(*table.shape) if ends is None else ends
        return cls(table, pattern)  # type: ignore[arg-type]

    @property
    def max_attempts(self) -> int:
        """The most slots that a packet gets, M."""
        return len(self.powers)

    @property
    def levels(self) -> int:
        """The number of feedback symbols, F."""
        return len(self.powers[0])

    def thresholds(self, rate: float) -> Floats:
        """The least scaled gain γ/ξ at which each entry decodes: θ / power, infinite if silent."""
        return decoding_thresholds(np.array(self.powers), rate)


def decoding_thresholds(powers: Floats, rate: float) -> Floats:
    """θ / power for an array of powers."""
    with np.errstate(divide="ignore", over="ignore"):
        return required_snr(rate) / powers


def paper_ends(max_attempts: int, levels: int) -> Bools:
    """Level 0 continues, except on the last attempt, and the other levels end."""
    ends = np.ones((max_attempts, levels), dtype=bool)
    ends[:-1, 0] = False
    return ends


def free_ack_ends(max_attempts: int, levels: int) -> Bools:
    """Only the last attempt ends a packet, since a separate ACK ends the decoded ones."""
    ends = np.zeros((max_attempts, levels), dtype=bool)
    ends[-1] = True
    return ends


def _as_table(name: str, value: object, entries: str) -> Floats:
    try:
        table = np.asarray(value)
    except ValueError:
        table = np.empty(0)
    if table.dtype.kind not in "biuf" or table.ndim not in (1, 2) or not table.size:
        raise ValueError(
            f"{name} must be a rectangular table of {entries}, a row for each attempt and a "
            f"column for each level; got {value!r:.80}"
        )
    attempts, levels = np.atleast_2d(table).shape
    if attempts > limits.MAX_ATTEMPTS or levels > limits.MAX_LEVELS:
        raise ValueError(
            f"{name} may have at most {limits.MAX_ATTEMPTS} attempts and {limits.MAX_LEVELS} "
            f"levels; got shape {table.shape}"
        )
    numbers: Floats = table.astype(float)
    return numbers + 0.0  # This turns -0.0, whose inverse is negative, into 0.0.


def as_powers(value: object) -> Floats:
    """Check ``powers=``: a table, or one row for every attempt."""
    table = _as_table("powers", value, "numbers")
    valid = (table >= 0) & (table <= limits.MAX_POWER)
    if not valid.all():
        raise ValueError(
            f"powers must be finite and non-negative (linear, not dB); got {table[~valid][0]}"
        )
    return table


def as_ends(value: object) -> Bools:
    """Check ``ends=``."""
    table = _as_table("ends", value, "booleans")
    if table.ndim != 2 or not np.isin(table, (0, 1)).all():
        raise ValueError(
            f"ends must be a (max_attempts, levels) table of booleans; got {value!r:.80}"
        )
    if not table[-1].all():
        raise ValueError("ends must be true throughout its last row: the last attempt always ends")
    return table.astype(bool)
