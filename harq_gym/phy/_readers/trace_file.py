"""Read the power gains of a measured trace."""

import re
import warnings
from dataclasses import replace

import numpy as np

from harq_gym import _checks
from harq_gym._types import Floats
from harq_gym.phy import nr
from harq_gym.phy._readers import plausibility
from harq_gym.phy._readers.cells import Heading, key
from harq_gym.phy._readers.column import Column
from harq_gym.phy._readers.plausibility import INTEGER_LIMITS, MAX_DB
from harq_gym.phy._readers.series import require_one_link
from harq_gym.phy._readers.table import Table
from harq_gym.phy.codes.multirate import NrCode

MAX_BYTES = 2 * 2**30
MAX_ROWS = 50_000_000
MIN_SAMPLES = 8
_COUNTER = re.compile(r"t|time(stamp)?(s|ms)?|date|index|slot|id|row")
_REAL = re.compile(r"(h|csi|channel|gain)?(re|real|i|inphase)(h|part)?")
_IMAGINARY = re.compile(r"(h|csi|channel|gain)?(im|imag|imaginary|q|quadrature)(h|part)?")
_SET_MISSING = "if it means 'no measurement', set missing=[{}]"
_SET_CQI = 'set unit="cqi"'
#: A CQI stands for exactly the SNR at which it is reported, and rounding must not lower it.
_ROUNDING = 1 + 1e-9


def checked_unit(unit: object) -> str | None:
    """Return ``"db"``, ``"linear"``, ``"cqi"``, or None for a unit that is left to the file."""
    return None if unit is None else _checks.choice("unit", unit, ["db", "linear", "cqi"])


def read_gains(
    table: Table, column: str | int | None, unit: str | None, missing: list[float | str] | None
) -> tuple[Floats, str]:
    """Return the linear gains in a table, less the missing ones, and the unit that they had."""
    table.paged = True
    used = _choose(table, unit) if column is None else [table.find("column", column)]
    samples, blank = _read(table, used, missing or [])
    given_unit = unit
    unit = unit or ("linear" if samples.unit in ("linear", "complex") else "db")
    samples.check_unit(unit)
    _check_range(samples, unit)
    if samples.unit == "complex":
        np.square(samples.values, out=samples.values)
    values = samples.values[~np.isnan(samples.values)]
    scale = "db" if unit == "cqi" else unit  # CQIs are in even steps of decibels.
    suspects = [] if missing == [] else plausibility.placeholders(values, scale)
    # A placeholder is no gain, so the jump to one shows no second link.
    idle = require_one_link(table, used, _blanked(samples.values, suspects), scale)
    if missing != []:
        suspects += idle
    if len(values) < MIN_SAMPLES:
        raise ValueError(
            f"{samples} is too short for a trace, which needs at least {MIN_SAMPLES} samples, "
            f"one to a row; it has {len(values)}"
        )
    doubts = [table.doubt] if table.doubt else []
    if blank:
        doubts.append(
            f"dropped {blank} missing of {len(samples.values)} samples in column {samples.label}"
        )
    doubts += [
        f"column {samples.label} is {value:.12g} in {np.sum(values == value):,} of {len(values):,} "
        f"samples, unlike the rest; {_SET_MISSING.format(f'{value:.12g}')}, or else missing=[]"
        for value in suspects
    ]
    if missing != [] and values.min() == values.max() and (scale == "db" or values.any()):
        doubts.append(
            f"column {samples.label} is constant, so the trace does not fade; check that the "
            "device measures it, and set missing=[] to confirm"
        )
    measured = values[~np.isin(values, suspects)] if suspects else values
    if samples.unit is None and (
        doubt := _unit_doubt(table.headings[used[0]], measured, given_unit)
    ):
        doubts.append(f"column {samples.label} {doubt}")
    for doubt in doubts:
        warnings.warn(f"{table.path}: {doubt}", stacklevel=3)
    if unit == "db":
        values /= 10
        np.power(10, values, out=values)
    if unit == "cqi":
        values = _snrs_of(values)
    if not values.any():
        raise ValueError(f"{table.path}: every gain in column {samples.label} is zero")
    return values, unit


def _snrs_of(cqis: Floats) -> Floats:
    """Where the default NR code reports each CQI. A mean of CQIs lies between, in decibels."""
    code = NrCode(nr.MCS_TABLES["nr-64qam"], nr.USUAL_BLOCKLENGTH, nr.USUAL_GAP_DB)
    snrs = _ROUNDING * code.cqi_snrs(nr.CQI_TABLES["nr-64qam"])
    return np.exp(np.interp(cqis, np.arange(len(snrs)), np.log(snrs)))


def _blanked(values: Floats, marks: list[float]) -> Floats:
    return np.where(np.isin(values, marks), np.nan, values) if marks else values


def _unit_doubt(name: Heading, values: Floats, given_unit: str | None) -> str | None:
    """Why a column that states no unit may not be in the one that it is read in."""
    if given_unit == "linear" and name.is_cqi:
        return f"is read as linear gains, but is named like a CQI; {_SET_CQI}"
    if given_unit == "cqi" and name.is_snr:
        return "is read as CQIs, but is named like an SNR; leave out unit, or choose another column"
    if given_unit is not None:
        return None
    if name.is_cqi or (not name.is_snr and plausibility.gains_look_like_cqis(values)):
        return (
            "is read as dB, but seems to hold CQIs, whose steps are about 2 dB, so the fading is "
            f"halved; {_SET_CQI}. If the values are in dB, set unit='db' to confirm"
        )
    if plausibility.gains_look_linear(values):
        return (
            "is read as dB, but its values look linear; set unit='linear', or unit='db' to confirm"
        )
    return None


def _choose(table: Table, unit: str | None) -> list[int]:
    """The column of the gains, or those of a coefficient's real and imaginary parts."""
    if len(table.headings) == 1:
        return [0]
    fitting = [name.is_cqi if unit == "cqi" else name.is_snr for name in table.headings]
    named = [index for index, fits in enumerate(fitting) if fits]
    real, imaginary = table.named(_REAL), table.named(_IMAGINARY)
    if not named and len(real) == len(imaginary) == 1:
        return real + imaginary
    candidates = named or [i for i in table.candidates if i not in table.where]
    if len(candidates) == 1 and candidates[0] not in table.named(_COUNTER):
        return candidates
    if not named and len(candidates) > 2 and len(table.read(candidates[0]).values) == 1:
        raise ValueError(f"{table.path} has one row of numbers; put each sample on a line")
    doubt = f" ({table.doubt})" if table.doubt else ""
    raise ValueError(
        f"{table.path}: cannot tell which column holds the gains; set column to a name or "
        f"zero-based index. Candidates: {table.labels(candidates or range(len(table.headings)))}"
        + doubt
    )


def _read(table: Table, used: list[int], missing: list[float | str]) -> tuple[Column, int]:
    """Return the samples with `missing` blanked, and the number that the file left blank."""
    marks = {key(str(value)) for value in missing}
    samples = table.read(used[0], marks)
    if len(used) == 2:
        magnitudes = np.hypot(samples.values, table.read(used[1], marks).values)
        samples = replace(samples, values=magnitudes, unit="complex", label=table.labels(used))
    blank = int(np.isnan(samples.values).sum()) - samples.declared
    for mark in marks:
        if not isinstance(mark, str):  # A file of 32-bit floats holds it only roughly.
            samples.values[np.isclose(samples.values, mark, rtol=1e-7, atol=0)] = np.nan
    return samples, blank


def _check_range(samples: Column, unit: str) -> None:
    values = samples.values
    samples.refuse(
        np.isin(values, INTEGER_LIMITS) | np.isposinf(values),
        f"is a placeholder and no gain; {_SET_MISSING}",
    )
    if unit == "cqi":
        samples.refuse(
            (values < 0) | (values > nr.TOP_CQI),
            f"is no CQI, which is from 0 to {nr.TOP_CQI}; {_SET_MISSING}",
        )
    elif unit == "db":
        beyond = (values > MAX_DB) | ((values < -MAX_DB) & np.isfinite(values))
        fix = _SET_MISSING
        if samples.unit is None and np.nanmin(values) >= 0:
            fix = f"set unit='linear' for ratios, or, {_SET_MISSING}"
            if np.nanmin(values) > MAX_DB or len(np.unique(values[beyond])) > 2:
                fix = "the values look linear, so set unit='linear'"
        samples.refuse(beyond, f"is beyond ±{MAX_DB} dB; {fix}")
    elif samples.unit != "complex":
        samples.refuse(
            values < 0,
            f"is negative, which no linear gain is; set unit='db' for decibels, or, {_SET_MISSING}",
        )
