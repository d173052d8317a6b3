"""What the text of one cell means: a number, a missing value or a column's heading."""

import math
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from harq_gym.phy._readers.text import clean

#: What a cell says, whichever way it is written: 7 for "7.0", "qpsk" for " QPSK".
Key = float | str

_DIGITS = r"(?:\d+,\d+|\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?"
FLAG = re.compile(r"(\sx|\(?[*!†]{1,3}\)?)$")  # Simulators mark a point that they cut short.
_NUMBER = re.compile(rf"([+-]?(?:{_DIGITS}|inf|infinity))\s*(%|dbm?)?", re.I)
_COMPLEX = re.compile(
    rf"\(?[+-]?(?:({_DIGITS})\s*(?:\+-?|-)\s*)?({_DIGITS})\*?(?:[ij]|im)\)?", re.I
)
_MISSING = re.compile(
    r"-{0,3}|\?|[+-]?nan|#?n/?[av]|n\.a\.|null|none|missing|<na>|#[a-z/0]+[!?]", re.IGNORECASE
)
_UNITS = {
    **dict.fromkeys(["db", "dbm", "dbw", "dbfs", "decibel", "decibels"], "db"),
    **dict.fromkeys(["linear", "lin", "mw", "watt", "watts"], "linear"),
    **dict.fromkeys(["%", "percent", "percentage", "pct"], "%"),
}
_BRACKETS = re.compile(r"\(.*?\)|\[.*?\]")
_GLUED_UNIT = re.compile(r"(dB[mW]?)$|(?i:(?:(?<=nr)|(?<=gain)|(?<=n[0o]))(db|lin|linear)$)")
_SNR_WORD = re.compile(r"(?!psnr)\w*(snr|sinr|snir|cinr)s?\d*|cnr")
_SNR_NAME = re.compile(r"(channel|power|path|fading)?gains?|esn[0o]|sn|signal(to)?noise(ratio)?")
_CQI_NAME = re.compile(r"cqi|channelquality")
_ABOUT_SNR = {"std", "stdev", "var", "variance", "target", "threshold", "valid", "flag", "unit"}


class Number(NamedTuple):
    value: float
    unit: str | None


@lru_cache(maxsize=4096)
def number(cell: str) -> Number | None:
    """Read a number with a decimal point or comma, and perhaps a unit after it.

    A complex number gives its magnitude, with the unit ``"complex"``.
    """
    if match := _NUMBER.fullmatch(cell):
        return Number(float(match[1].replace(",", ".")), match[2] and _UNITS[match[2].lower()])
    if match := _COMPLEX.fullmatch(cell):
        parts = (float(part.replace(",", ".")) for part in match.groups("0"))
        return Number(math.hypot(*parts), "complex")
    return None


@lru_cache(maxsize=4096)
def key(cell: str) -> Key:
    """What a cell says, for comparing it with others. A missing value gives ``""``."""
    cell = clean(cell)
    if cell.isdecimal() and len(cell) < 40:
        return int(cell)  # A float would round a long identifier.
    if (found := number(cell)) and found.unit != "complex":
        return found.value
    return "" if is_missing(cell) and cell.lower() != "none" else cell.casefold()


def is_missing(cell: str) -> bool:
    """Whether the cell is empty or holds a mark such as ``-``, ``NaN`` or ``#N/A``."""
    return _MISSING.fullmatch(cell) is not None


@dataclass(frozen=True)
class Heading:
    """A column's name as written, its lower-case words, and the unit that it states."""

    text: str
    words: tuple[str, ...]
    unit: str | None

    @property
    def key(self) -> str:
        """The name without its unit, letter case, spaces and punctuation."""
        return "".join(self.words)

    @property
    def is_snr(self) -> bool:
        """Whether it clearly names an SNR or a channel gain."""
        if len(self.words) <= 3 and any(map(_SNR_WORD.fullmatch, self.words)):
            return _ABOUT_SNR.isdisjoint(self.words)
        return _SNR_NAME.fullmatch(self.key) is not None

    @property
    def is_cqi(self) -> bool:
        """Whether it names a channel quality indicator, and not an SNR that comes from one."""
        return _CQI_NAME.search(self.key) is not None and not self.is_snr


@lru_cache(maxsize=1024)
def heading(text: str) -> Heading:
    """Take a heading apart.

    >>> heading("Rx SNR [dB]")
    Heading(text='Rx SNR [dB]', words=('rx', 'snr'), unit='db')
    """
    spaced = _GLUED_UNIT.sub(r" \g<0>", text).casefold()
    units = [_UNITS[word] for word in re.findall(r"[a-z]+|(?<!\d)%", spaced) if word in _UNITS]
    words = re.findall(r"[^\W_]+", _BRACKETS.sub(" ", spaced))
    if units and words[-2:-1] == ["in"]:
        del words[-2]
    name = tuple(word for word in words if word not in _UNITS)
    return Heading(" ".join(text.split()), name, units[0] if units else None)


def is_unit(cell: str) -> bool:
    """Whether the cell holds a unit and no name."""
    if heading(cell).words or re.match(r"\W*\d", cell):
        return False
    return bool(heading(cell).unit or _BRACKETS.fullmatch(cell))
