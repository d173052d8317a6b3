"""Read the points of a BLER curve."""

import copy
import os
import re
import warnings
from decimal import Decimal

import numpy as np

from harq_gym._types import Floats
from harq_gym.phy._readers.cells import key
from harq_gym.phy._readers.column import Column
from harq_gym.phy._readers.files import open_table
from harq_gym.phy._readers.options import ANY, Reading
from harq_gym.phy._readers.plausibility import MAX_DB, snrs_look_linear
from harq_gym.phy._readers.series import require_one_code
from harq_gym.phy._readers.table import Table, distinct

MAX_BYTES = 16 * 2**20
MAX_ROWS = 100_000
_BLER_WORD = re.compile(r"\w*bler\d*|fer|per|wer|cwer")
_BLER_NAME = re.compile(r"(block|frame|packet|word|codeword)?error(rate|ratio|probability)")
_PER_BIT = re.compile(r"ebn[0o]|ber|ser|(bit|symbol)error\w*")
# A number after either name is the HARQ round.
_NUMBER_OF = r"(?:n|nb|num|number|total)?(?:of)?"
_BLOCK = r"(?:block|blk|frame|packet|pkt|word|codeword|tb)"
_ERRORS = re.compile(
    rf"{_NUMBER_OF}(?:{_BLOCK}?(?:err|error|failure|nack)s?|fe|(?:failed|lost){_BLOCK}s)(?:count)?(\d*)"
)
_TRIALS = re.compile(
    rf"{_NUMBER_OF}(?:(?:trial|{_BLOCK})s?(?:sent)?|fra|sent|total|transmissions)(?:count)?(\d*)"
)
_GROUPED = re.compile(r"[1-9]\d*[.,]\d{3}\s*$")
_MCS = re.compile(r"i?mcs(id|idx|index)?")
_MCS_TABLE = re.compile(r"mcstable(index)?")
#: In Sionna's files the table is ``index``, which lies above the MCSs.
_SIONNA_TABLE = re.compile(r"index")

#: The columns of the SNR, the error rate and the trials, where the user names them.
Columns = tuple[str | int | None, str | int | None, str | int | None]


def open_file(
    path: str | os.PathLike[str], columns: Columns, where: object, delimiter: object, header: object
) -> Table:
    """The table in a file of curves."""
    reading = Reading.checked(where, delimiter, header)
    return open_table(path, columns, reading, MAX_BYTES, MAX_ROWS)


def by_mcs(table: Table) -> dict[str, Table]:
    """The rows of each MCS, if exactly one column is named for that."""
    columns = table.named(_MCS)
    if len(columns) != 1 or table.where.get(columns[0]) == [ANY]:
        return {}
    (column,) = columns
    cells = [row[column] for _, row in table.rows(column)]
    indices = distinct(cells)
    if len(indices) > 1 and "" in map(key, cells):
        raise ValueError(
            f"{table.path}: column {table.labels([column])} has a blank; give each row its MCS"
        )
    tables = {}
    for mcs in indices:
        tables[mcs] = copy.copy(table)
        tables[mcs].where = table.where | {column: [mcs]}
    return tables


def mcs_table_number(table: Table) -> str | None:
    """The number that the file gives its MCS table, if it gives one."""
    for column in table.named(_MCS_TABLE) + table.named(_SIONNA_TABLE):
        found = distinct(row[column] for _, row in table.rows(column))
        if len(found) == 1 and found[0].isdecimal():
            return found[0]
    return None


def read_points(
    table: Table,
    snr_column: str | int | None,
    bler_column: str | int | None,
    trials_column: str | int | None,
    unit: str | None,
) -> tuple[list[float], list[float]]:
    """Return the SNRs in dB and the error rates, without the rows that lack either."""
    trials = None if trials_column is None else table.find("trials_column", trials_column)
    used = _choose(table, snr_column, bler_column, trials)
    snrs, errors = map(table.read, used)
    if len(snrs.values) != len(errors.values):
        raise ValueError(f"{errors} does not have one value for each of column {snrs.label}")
    if trials is None and _are_counts(errors.values):
        trials = _trials_of(table, used[1])
    snr_db = _decibels(snrs, unit)
    bler = _fractions(errors) if trials is None else _ratios(table, [used[1], trials])
    require_one_code(table, used if trials is None else [*used, trials], snr_db, bler)
    whole = ~np.isnan(snr_db + bler)
    repeated = whole.copy()
    repeated[np.flatnonzero(whole)[np.unique(snr_db[whole], return_index=True)[1]]] = False
    snrs.refuse(repeated, "repeats an SNR; keep one code, with where=, and one row per SNR")
    doubts = [table.doubt] if table.doubt else []
    if not whole.all():
        doubts.append(f"dropped {np.sum(~whole)} of {len(whole)} rows with a missing value")
    if unit is None and snrs.unit is None and snrs_look_linear(snr_db[whole]):
        doubts.append(
            f"column {snrs.label} is read as dB, but its values look linear; "
            "set unit='linear', or unit='db' to confirm"
        )
    for doubt in doubts:
        warnings.warn(f"{table.path}: {doubt}", stacklevel=4)
    return snr_db[whole].tolist(), bler[whole].tolist()


def _rounds(table: Table, pattern: re.Pattern[str]) -> dict[int, int]:
    """The HARQ round of each column that fits `pattern`, which is -1 where the name has none."""
    matches = {i: pattern.fullmatch(name.key) for i, name in enumerate(table.headings)}
    return {i: int(match[1] or -1) for i, match in matches.items() if match}


def _trials_of(table: Table, errors: int) -> int | None:
    """The one column that counts the trials of a column that is named like a count of errors."""
    wanted = _rounds(table, _ERRORS).get(errors)
    found = [i for i, turn in _rounds(table, _TRIALS).items() if turn == wanted]
    return found[0] if len(found) == 1 else None


def _are_counts(values: Floats) -> bool:
    return bool(np.all((values == np.round(values)) | np.isnan(values)))


def _choose(table: Table, snr_column: object, bler_column: object, trials: int | None) -> list[int]:
    """The columns of the SNR, and of the error rate or else the first round's count of errors."""
    names = table.headings
    snr = [i for i, name in enumerate(names) if name.is_snr]
    bler = [
        i
        for i, name in enumerate(names)
        if _BLER_NAME.fullmatch(name.key)
        or any(map(_BLER_WORD.fullmatch, name.words[:1] + name.words[-1:]))
    ]
    counts = _rounds(table, _ERRORS)
    first = [i for i, turn in counts.items() if turn == min(counts.values())]
    if trials is not None or not bler:
        bler = [i for i in first if trials is not None or _trials_of(table, i) is not None]
    if snr_column is not None:
        snr = [table.find("snr_column", snr_column)]
    if bler_column is not None:
        bler = [table.find("bler_column", bler_column)]
    # A name such as "BLER vs SNR" fits both, and goes to the side that has no other column.
    snr = [i for i in snr if i not in bler] or snr
    bler = [i for i in bler if i not in snr] or bler

    candidates = [i for i in table.candidates if i not in table.where and i != trials]
    rest = [i for i in candidates if i not in snr + bler]
    if len(candidates) == 2 and not any(_PER_BIT.fullmatch(names[i].key) for i in rest):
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
                f"Candidates: {table.labels(found or rest or range(len(names)))}{note}"
            )
    if snr == bler:
        raise ValueError(f"{table.path}: column {table.labels(snr)} cannot be both SNR and BLER")
    return snr + bler


def _decibels(column: Column, unit: str | None) -> Floats:
    values = column.values
    if column.unit == "complex":
        raise ValueError(f"{column} is complex, so it is no SNR")
    unit = unit or ("linear" if column.unit == "linear" else "db")
    column.check_unit(unit)
    if unit == "linear":
        column.refuse(values <= 0, "is not a linear SNR above 0; correct it or the unit")
        values = 10 * np.log10(values)
    column.refuse(
        np.abs(values) > MAX_DB,
        f"is beyond ±{MAX_DB} dB; delete the row, or set unit='linear' if the SNRs are ratios",
    )
    return values


def _ratios(table: Table, counted: list[int]) -> Floats:
    """Divide the first column, of errors, by the second, of trials."""
    errors, trials = map(table.read, counted)
    for index, column in zip(counted, (errors, trials), strict=True):
        grouped = [bool(_GROUPED.search(row[index])) for _, row in table.rows(index)]
        column.refuse(np.array(grouped), "may have a thousands separator; write counts like 1234")
        counts = column.values
        column.refuse((counts < 0) | (counts > np.floor(counts)) | np.isinf(counts), "is no count")
    errors.refuse(
        errors.values > trials.values,
        f"is more than the trials in column {trials.label}, so it is no count of block errors",
    )
    return errors.values / np.where(trials.values > 0, trials.values, np.nan)


def _fractions(column: Column) -> Floats:
    values = column.values
    if column.unit in ("db", "complex"):
        raise ValueError(f"{column} is in dB or complex, so it is no BLER")
    if column.unit != "%":
        column.refuse(values < 0, "is negative; give rates, and no logarithms or placeholders")
        fixes = ["for counts of errors, set trials_column"] if _are_counts(values) else []
        if np.nanmax(values) <= 100 or not fixes:
            fixes.append("for percentages, name the column 'BLER (%)'")
        column.refuse(values > 1, f"is not a rate from 0 to 1; {'; '.join(fixes)}")
        return values
    column.refuse((values < 0) | (values > 100), "is not a percentage from 0 to 100; correct it")
    # Moving the decimal point makes 0.7% the very float 0.007, which dividing by 100 does not.
    return np.array([float(Decimal(repr(value)).scaleb(-2)) for value in values.tolist()])
