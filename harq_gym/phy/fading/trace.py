"""Fading replayed from measurements."""

from __future__ import annotations

import hashlib
import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from harq_gym import _checks
from harq_gym._types import Floats, Ints
from harq_gym.phy._readers import options, trace_file
from harq_gym.phy._readers.files import open_table
from harq_gym.phy.fading.correlated import doppler_range
from harq_gym.phy.fading.models import as_model
from harq_gym.phy.fading.process import Process, Stream
from harq_gym.phy.fading.sampling import draw_gains

_READING = ("column", "unit", "where", "missing", "delimiter", "header")
_OPTIONS = (*_READING, "level", "hold", "fast", "part")
MAX_HOLD = 1_000_000
_WHOLE = (0.0, 1.0)


def _checked(gains: ArrayLike) -> Floats:
    wanted = "Trace gains must be a non-empty 1-D array of real, linear power gains"
    try:
        values = np.asarray(gains)
    except ValueError:
        raise ValueError(f"{wanted}; got rows of unequal length") from None
    if values.dtype.kind not in "iuf" or values.ndim != 1 or not values.size:
        hint = "; Trace.from_file reads files" if isinstance(gains, str | os.PathLike) else ""
        raise ValueError(f"{wanted}; got {values.dtype} of shape {values.shape}{hint}")
    if np.ma.is_masked(gains):
        raise ValueError("Trace gains must not be masked; pass gains.compressed()")
    wrong = ~np.isfinite(values) | (values < 0)
    if wrong.any():
        index = int(np.argmax(wrong))
        raise ValueError(
            f"Trace gains must be linear, finite and ≥ 0; got {values[index]} at index {index}"
        )
    return values.astype(np.float64, copy=False)


def _normalised(gains: Floats) -> Floats:
    """Return a read-only copy with mean 1. Gains that already have it keep every bit."""
    peak = gains.max()
    if not peak:
        raise ValueError("a Trace, and each part of one, needs a gain above 0")
    scaled = np.abs(gains)  # -0.0 must hash as 0.0 does
    if peak > len(gains) or abs(gains.mean() - 1) > 1e-13:
        scaled /= peak  # The sum of the gains themselves can overflow.
        scaled /= scaled.mean()
    scaled.flags.writeable = False
    return scaled


def _mean_db(gains: Floats) -> float:
    peak = gains.max()
    return 10 * (math.log10(peak) + math.log10((gains / peak).mean()))


def _checked_fast(fast: object) -> Process:
    if isinstance(fast, Trace) or str(fast).strip().lower().startswith("trace"):
        raise ValueError("a trace's fast must be a model such as 'jakes:0.01', and not a trace")
    process = as_model(fast)
    if doppler_range(process):
        raise ValueError(f"a trace's fast takes one Doppler, and not a range; got {fast!r}")
    return process


class Trace(Process):
    """Measured linear power gains, scaled to mean 1. As text, ``"trace:PATH"``.

    Each link starts at its own random slot of the trace, and wraps round at the end. Traces that
    play the same are equal.

    Args:
        gains: The samples.
        level: ``"measured"`` says that the samples are SNRs at the budget's power. On the downlink
            their mean then replaces ``gain_db``.
        hold: The slots that each sample lasts, up to a million.
        fast: A model of fading that multiplies the samples, such as ``"jakes:0.01"``.

    Attributes:
        level_db: The mean SNR of the samples with ``level="measured"``, and otherwise None.

    >>> Trace([1, 3]).gains
    array([0.5, 1.5])
    """

    # These defaults also serve a pickle from before the options.
    level_db: float | None = None
    _whole_level_db: float | None = None
    hold = 1
    fast: Process | None = None

    def __init__(
        self,
        gains: ArrayLike,
        *,
        level: str | None = None,
        hold: int = 1,
        fast: Process | str | None = None,
    ) -> None:
        samples = _checked(gains)
        self._gains = _normalised(samples)
        if level is not None:
            _checks.choice("a trace's level", level, ["measured"])
            self.level_db = _mean_db(samples)
        self._whole_level_db = self.level_db
        self.hold = _checks.integer("a trace's hold", hold, 1, MAX_HOLD)
        self.fast = None if fast is None else _checked_fast(fast)
        # Parts are always cut from the whole, so a part and its text agree to the last bit.
        self._whole = self._gains
        self._part = _WHOLE
        self._source: str | None = None

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        column: str | int | None = None,
        unit: str | None = None,
        *,
        where: options.Where | None = None,
        missing: float | str | Iterable[float | str] | None = None,
        delimiter: str | None = None,
        header: bool | int | None = None,
        level: str | None = None,
        hold: int = 1,
        fast: Process | str | None = None,
    ) -> Trace:
        """Read the samples of one link, at least 8, from delimited text, JSON or ``.npy``.

        Blank samples are dropped with a warning, so the two sides of a gap become neighbours.
        Complex coefficients h give the gains |h|². They are written like ``0.3-0.2i``, or in two
        columns named like ``re`` and ``im``. Pickles are never loaded. These forms are accepted:

        - Encodings: UTF-8, UTF-16 and UTF-32. Other bytes are read as Windows-1252, so choose a
          column in another script by index.
        - Delimiters: comma, semicolon, tab, vertical bar or spaces, found from the first 1,000
          lines. In rows like ``1 | 2 | 3``, set `delimiter` to say if an index counts the bars.
        - Numbers: a decimal point or comma, exponents, a trailing ``dB`` or ``%``, and a flag such
          as ``x`` or ``*`` at the row's end.
        - Header: optional, and perhaps a comment. In a trace it may come again, unless the time
          starts again too. Units are written as in ``SNR (dB)`` or ``snr_db``, or in a row below.
        - Skipped: title rows, blank lines, and comments that start with ``#``, ``%`` or ``//``.
        - Blank: an empty cell, ``-``, ``NaN``, ``NA``, ``null``, and errors such as ``#N/A``.
        - JSON: lists of numbers, pairs or records, or a record on each line. Nesting gives
          columns, so ``where={"mcs": 14}`` chooses from ``{"MCS": {"14": ...}}``.
        - ``.npy``: a vector, a matrix with one sample per row, or records with named fields.

        Text among the numbers, thousands separators, mixed decimal marks, rows whose cells may
        have shifted and a closing ``Total`` or ``Mean`` row are errors.

        Args:
            path: A file of up to 2 GiB and 50 million rows.
            column: A name, in any case and with or without its unit, or a zero-based index. By
                default, the one column named like an SNR, or else the only numeric one.
            unit: ``"db"`` or ``"linear"``, of a power ratio. It must agree with any unit that the
                file states. By default dB, with a warning if the values look linear or like CQIs.
                With ``"cqi"``, each value stands for the least SNR at which the default NR code
                reports it.
            where: Keeps the rows in which each column has the value, or one of a list of values,
                as in ``{"rnti": 7}``. ``"*"`` keeps all, and says that they are one link.
            missing: Values that mean "no measurement", as the file writes them. ``[]`` says that
                there are none, and stops the warning about values that look like one.
            delimiter: The character between cells. ``" "`` is any whitespace. Guessed by default.
            header: Whether there is a header, or the number of lines above it. Guessed by default.
            level: As for `Trace`.
            hold: As for `Trace`.
            fast: As for `Trace`.
        """
        unit = trace_file.checked_unit(unit)
        marks = None if missing is None else options.checked_values("missing", missing)
        reading = options.Reading.checked(where, delimiter, header)
        table = open_table(path, [column], reading, trace_file.MAX_BYTES, trace_file.MAX_ROWS)
        gains, unit = trace_file.read_gains(table, column, unit, marks)
        trace = cls(gains, level=level, hold=hold, fast=fast)
        filters = {table.name_in_text(name): kept for name, kept in reading.where.items()}
        chosen = {
            "column": None if column is None else table.name_in_text(column),
            "unit": unit,
            "where": filters or None,
            "missing": marks,
            "delimiter": reading.delimiter,
            "header": reading.header,
            "level": level and "measured",
            "hold": trace.hold if trace.hold > 1 else None,
            "fast": trace.fast and trace.fast.spelling,
        }
        if trace.fast is None or _fits_among_options(trace.fast.spelling):
            trace._source = f"trace:{options.to_text(path, chosen)}"
        return trace

    @classmethod
    def from_spelling(cls, text: str) -> Trace:
        """Read ``PATH,KEY=VALUE,...``, the text after ``trace:``.

        The keys are the arguments of `from_file`, as in ``where=rnti:7,missing=0``, and
        ``part=START:STOP``, in fractions of the samples.
        """
        path, given = options.parse("trace", text, _OPTIONS)
        if not path:
            raise ValueError("a trace is spelled 'trace:PATH,column=NAME,unit=db,part=0:0.7'")
        part = _parse_part(str(given.pop("part"))) if "part" in given else _WHOLE
        trace = cls.from_file(path, **given)
        return trace if part == _WHOLE else trace._cut(*part)

    @property
    def gains(self) -> Floats:
        """The linear gains, of shape (samples,), which have mean 1 and are read-only."""
        return self._gains

    @property
    def spelling(self) -> str | None:
        if self._source is None or self._part == _WHOLE:
            return self._source
        start, stop = (repr(end).removesuffix(".0") for end in self._part)
        return f"{self._source},part={start}:{stop}"

    def split(self, fraction: float) -> tuple[Trace, Trace]:
        """Return the first `fraction` of the samples and the rest, for training and testing.

        Each part is scaled to mean 1 by itself, so `snr_db` is the mean SNR of both. With
        ``level="measured"``, each keeps its own mean SNR instead.
        """
        fraction = _checks.number("fraction", fraction, 0, 1, above=True, below=True)
        start, stop = self._part
        middle = start + fraction * (stop - start)
        return self._cut(start, middle), self._cut(middle, stop)

    def _cut(self, start: float, stop: float) -> Trace:
        size = len(self._whole)
        gains = self._whole[round(start * size) : round(stop * size)]
        if not len(gains):
            raise ValueError(f"part {start:g}:{stop:g} of a trace of {size:,} samples is empty")
        part = Trace(gains, hold=self.hold, fast=self.fast)
        if self._whole_level_db is not None:
            part.level_db = self._whole_level_db + _mean_db(gains)
        part._whole_level_db = self._whole_level_db
        part._whole = self._whole
        part._part = (start, stop)
        part._source = self._source
        return part

    def start(self, rng: np.random.Generator, links: int) -> Stream:
        positions = rng.integers(len(self._gains) * self.hold, size=links)
        fast = None if self.fast is None else self.fast.start(rng, links)
        return _TraceStream(self, positions, fast)

    @property
    def playing(self) -> tuple[float | None, int, Process | None] | None:
        """Its `level_db`, `hold` and `fast`, or None if it has none of them."""
        chosen = (self.level_db, self.hold, self.fast)
        return None if chosen == (None, 1, None) else chosen

    @cached_property
    def _digest(self) -> bytes:
        return hashlib.sha256(self._gains.data).digest()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Trace):
            return False
        return self._digest == other._digest and self.playing == other.playing

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        source = f" from {self.spelling!r}" if self.spelling else ""
        return f"<Trace of {len(self._gains):,} samples{source}>"

    def __deepcopy__(self, memo: object) -> Trace:
        return self  # It never changes, so copies of an environment can share it.

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._gains.flags.writeable = False


@dataclass
class _TraceStream:
    trace: Trace
    positions: Ints
    fast: Stream | None = None

    def draw(self, slots: int) -> Floats:
        gains = self.trace.gains
        hold = self.trace.hold
        samples = self.positions + np.arange(slots)[:, None]
        if hold > 1:
            samples //= hold
        drawn = gains[samples % len(gains)]
        self.positions = (self.positions + slots) % (len(gains) * hold)
        if self.fast is not None:
            drawn *= draw_gains(self.fast, *drawn.shape)
        return drawn


def _fits_among_options(spelling: str | None) -> bool:
    return spelling is not None and not options.OPTION.search(spelling)


def _parse_part(text: str) -> tuple[float, float]:
    wrong = f"a trace's part must be START:STOP with 0 ≤ START < STOP ≤ 1; got {text!r}"
    try:
        start, stop = map(float, text.split(":"))
    except ValueError:
        raise ValueError(wrong) from None
    if not 0 <= start < stop <= 1:
        raise ValueError(wrong)
    return start, stop
