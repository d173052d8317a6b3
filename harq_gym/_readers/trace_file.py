"""Read the power gains of a measured trace."""

import os
import re
import warnings

import numpy as np

from harq_gym._readers.columns import Column, Table
from harq_gym._readers.files import open_table
from harq_gym._types import Floats

MAX_BYTES = 2 * 2**30
MAX_ROWS = 50_000_000
_MAX_DB = 300  # Loggers write values such as -999 or 2147483647 for "no measurement".
_COUNTER = re.compile(r"t|time(stamp)?(s|ms)?|date|index|slot|id|row")


def read_gains(
    path: str | os.PathLike[str], column: str | int | None, unit: str
) -> tuple[Floats, int]:
    """Return the linear gains in a file, less the missing ones, and the index of their column."""
    table = open_table(path, max_bytes=MAX_BYTES, max_rows=MAX_ROWS)
    index = _choose(table) if column is None else table.find("column", column)
    samples = table.read(index)
    _check(samples, unit)
    if table.doubt:
        warnings.warn(f"{table.path}: {table.doubt}", stacklevel=3)
    values = samples.values[~np.isnan(samples.values)]
    if missing := len(samples.values) - len(values):
        warnings.warn(
            f"{table.path}: dropped {missing} missing of {len(samples.values)} samples "
            f"in column {samples.label}",
            stacklevel=3,
        )
    if unit == "db":
        values /= 10
        np.power(10, values, out=values)
    if not values.any():
        raise ValueError(f"{table.path}: every gain in column {samples.label} is zero")
    return values, index


def _choose(table: Table) -> int:
    if len(table.headings) == 1:
        return 0
    named = [index for index, name in enumerate(table.headings) if name.is_snr]
    candidates = named or table.candidates
    if len(candidates) == 1 and not _COUNTER.fullmatch(table.headings[candidates[0]].key):
        return candidates[0]
    doubt = f" ({table.doubt})" if table.doubt else ""
    raise ValueError(
        f"{table.path}: cannot tell which column holds the gains; set column to a name or "
        f"zero-based index. Candidates: {table.labels(candidates)}{doubt}"
    )


def _check(samples: Column, unit: str) -> None:
    where, values = f"{samples.path}: column {samples.label}", samples.values
    if samples.unit == "%":
        raise ValueError(f"{where} is in percent; a trace needs gains in dB or linear")
    if samples.unit not in (None, unit):
        raise ValueError(
            f"{where} is marked as {'dB' if samples.unit == 'db' else 'linear'} but unit is "
            f"{unit!r}; set unit={samples.unit!r} or correct the file"
        )
    if unit == "db":
        samples.refuse(
            (values > _MAX_DB) | ((values < -_MAX_DB) & np.isfinite(values)),
            f"is beyond ±{_MAX_DB} dB; blank it if it marks a missing sample, or set unit='linear'",
        )
        return
    samples.refuse(values < 0, "is negative, which no linear gain is; set unit='db' for decibels")
    samples.refuse(np.isinf(values), "is not a finite gain; blank it if it marks a missing sample")
    if samples.grouped:
        raise ValueError(
            f"{where} holds {samples.grouped!r}, whose comma may be decimal or group thousands; "
            "write the numbers like 1234.5"
        )
