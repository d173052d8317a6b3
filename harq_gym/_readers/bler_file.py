"""Read the points of a BLER curve."""

import os
import re
import warnings
from decimal import Decimal

import numpy as np

from harq_gym._readers.columns import Column, Table
from harq_gym._readers.files import open_table
from harq_gym._types import Floats

MAX_BYTES = 16 * 2**20
MAX_ROWS = 100_000
MAX_DB = 300
_BLER_WORD = re.compile(r"\w*bler\d*|fer|per|wer|cwer")
_BLER_NAME = re.compile(r"(block|frame|packet|word|codeword)?error(rate|ratio|probability)")
_PER_BIT = re.compile(r"ebn[0o]|ber|ser|(bit|symbol)error\w*")


def read_points(
    path: str | os.PathLike[str], snr_column: str | int | None, bler_column: str | int | None
) -> tuple[list[float], list[float]]:
    """Return the SNRs in dB and the error rates, without the rows that lack either."""
    table = open_table(path, max_bytes=MAX_BYTES, max_rows=MAX_ROWS)
    snrs, rates = map(table.read, _choose(table, snr_column, bler_column))
    snr_db, bler = _decibels(snrs), _fractions(rates)
    whole = ~np.isnan(snr_db + bler)
    repeated = whole.copy()
    repeated[np.flatnonzero(whole)[np.unique(snr_db[whole], return_index=True)[1]]] = False
    snrs.refuse(repeated, "repeats an SNR; keep one code in the file, and one row per SNR")
    if table.doubt:
        warnings.warn(f"{table.path}: {table.doubt}", stacklevel=3)
    if not whole.all():
        warnings.warn(
            f"{table.path}: dropped {np.sum(~whole)} of {len(whole)} rows with a missing value",
            stacklevel=3,
        )
    return snr_db[whole].tolist(), bler[whole].tolist()


def _choose(table: Table, snr_column: object, bler_column: object) -> tuple[int, int]:
    names = table.headings
    snr = [i for i, name in enumerate(names) if name.is_snr]
    bler = [
        i
        for i, name in enumerate(names)
        if _BLER_NAME.fullmatch(name.key)
        or any(map(_BLER_WORD.fullmatch, name.words[:1] + name.words[-1:]))
    ]
    if snr_column is not None:
        snr = [table.find("snr_column", snr_column)]
    if bler_column is not None:
        bler = [table.find("bler_column", bler_column)]
    # A name such as "BLER vs SNR" fits both, and goes to the side that has no other column.
    snr = [i for i in snr if i not in bler] or snr
    bler = [i for i in bler if i not in snr] or bler

    rest = [i for i in table.candidates if i not in snr + bler]
    if len(table.candidates) == 2 and not any(_PER_BIT.fullmatch(names[i].key) for i in rest):
        if not snr and not bler:
            rest.sort(key=lambda i: names[i].unit != "db")
            snr, bler = rest[:1], rest[1:]
        elif not bler:
            bler = rest
        elif not snr:
            snr = [i for i in rest if names[i].unit == "db" or not names[i].text]
    for what, found in ("snr", snr), ("bler", bler):
        if len(found) != 1:
            per_bit = not found and any(_PER_BIT.fullmatch(names[i].key) for i in rest)
            note = " (Eb/N0 is not the SNR, and a bit error rate is no BLER)" if per_bit else ""
            raise ValueError(
                f"{table.path}: cannot tell which column holds the {what.upper()}; name it "
                f"{what.upper()} or set {what}_column. "
                f"Candidates: {table.labels(found or rest)}{note}"
            )
    if snr == bler:
        raise ValueError(f"{table.path}: column {table.labels(snr)} cannot be both SNR and BLER")
    return snr[0], bler[0]


def _decibels(column: Column) -> Floats:
    values = column.values
    if column.unit == "%":
        raise ValueError(f"{column.path}: column {column.label} is in percent, so it is no SNR")
    if column.unit == "linear":
        column.refuse(values <= 0, "is not a linear SNR above 0; correct it or the header's unit")
        if column.grouped:
            raise ValueError(
                f"{column.path}: the comma of {column.grouped!r} may be decimal or group "
                "thousands; write the numbers like 1234.5"
            )
        values = 10 * np.log10(values)
    column.refuse(np.abs(values) > MAX_DB, f"is beyond ±{MAX_DB} dB; correct or delete the row")
    return values


def _fractions(column: Column) -> Floats:
    values = column.values
    if column.unit == "db":
        raise ValueError(f"{column.path}: column {column.label} is in dB, so it is no BLER")
    if column.unit != "%":
        column.refuse(
            (values < 0) | (values > 1),
            "is not a rate from 0 to 1; for percentages, name the column 'BLER (%)'",
        )
        return values
    column.refuse((values < 0) | (values > 100), "is not a percentage from 0 to 100; correct it")
    # Moving the decimal point makes 0.7% the very float 0.007, which dividing by 100 does not.
    return np.array([float(Decimal(repr(value)).scaleb(-2)) for value in values.tolist()])
