"""A code described by its measured block error rate."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from harq_gym import _checks, limits
from harq_gym._types import Floats, RealsT
from harq_gym.phy._readers import bler_file, options
from harq_gym.phy._readers.plausibility import MAX_DB
from harq_gym.phy._readers.table import Table
from harq_gym.phy.codes.mcs_keys import mcs_advice

FILE_OPTIONS = (
    "snr_column",
    "bler_column",
    "trials_column",
    "unit",
    "where",
    "delimiter",
    "header",
)
#: An SNR that misses the first point by less than this reaches it.
ROUNDING_DB = 1e-9
#: Stands for an SNR of 0, which has no value in dB.
LEAST_SNR = 1e-300


def _numbers(name: str, values: object, low: float, high: float) -> list[float]:
    items = values.tolist() if isinstance(values, np.ndarray) else values
    if not isinstance(items, Iterable) or isinstance(items, str | bytes | Mapping):
        raise ValueError(f"a BLER table's {name} must be a list of numbers; got {items!r:.60}")
    return [_checks.number(f"each {name} of a BLER table", item, low, high) for item in items]


@dataclass(frozen=True, init=False)
class BlerTable:
    """Block error rate against SNR, for one code. The points may come in any order.

    The fields keep the points as measured, sorted by SNR. Where noise makes them rise with SNR,
    a warning says so and the curve takes the highest rate measured at that SNR or above, so it
    never rises and never flatters the code.

    >>> table = BlerTable(snr_db=[0, 20], bler=[0.1, 0.001])
    >>> round(table(10.0), 6), table(0.5)
    (0.01, 1.0)
    """

    snr_db: tuple[float, ...]
    bler: tuple[float, ...]

    def __init__(self, snr_db: Iterable[float], bler: Iterable[float]) -> None:
        snrs = _numbers("snr_db", snr_db, -MAX_DB, MAX_DB)
        rates = _numbers("bler", bler, 0, 1)
        if not snrs or len(snrs) != len(rates):
            raise ValueError(
                "a BLER table needs at least one point, and one bler for each snr_db; "
                f"got {len(snrs)} snr_db and {len(rates)} bler"
            )
        snrs, rates = map(list, zip(*sorted(zip(snrs, rates, strict=True)), strict=True))
        if len(repeats := np.flatnonzero(np.diff(snrs) == 0)):
            raise ValueError(
                f"a BLER table holds one code and each SNR once; {snrs[repeats[0]]:g} dB repeats"
            )
        if rates[-1] > rates[0]:
            raise ValueError(
                f"BLER must fall with SNR, but goes from {rates[0]:g} at {snrs[0]:g} dB to "
                f"{rates[-1]:g} at {snrs[-1]:g} dB; give error rates, not success rates"
            )
        if len(rises := np.flatnonzero(np.diff(rates) > 0)):
            warnings.warn(
                f"BLER rises with SNR after {snrs[rises[0]]:g} dB; each point is raised to the "
                "highest BLER measured above its SNR",
                stacklevel=2,
            )
        object.__setattr__(self, "snr_db", tuple(snrs))
        object.__setattr__(self, "bler", tuple(rates))

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        snr_column: str | int | None = None,
        bler_column: str | int | None = None,
        *,
        trials_column: str | int | None = None,
        unit: str | None = None,
        where: options.Where | None = None,
        delimiter: str | None = None,
        header: bool | int | None = None,
    ) -> BlerTable:
        """Read the curve of one code from delimited text, JSON or ``.npy``.

        Columns go by name or zero-based index. By default they are those named like SNR and
        BLER, or like counts of errors and trials, or else the only two, SNR first.

        Args:
            path: A file of up to 16 MiB and 100,000 rows.
            snr_column: The SNR per symbol, Es/N0.
            bler_column: Error rates, as fractions unless the file says percent, or error counts.
            trials_column: The numbers of blocks sent, by which counts of errors are divided.
            unit: The SNR's, ``"db"`` or ``"linear"``. By default the file's, or else dB.
            where: Keeps the rows in which each column has the value, or one of a list of values,
                as in ``{"mcs": 14}``. ``"*"`` keeps all, and says that they are one code.
            delimiter: As in `Trace.from_file`.
            header: As in `Trace.from_file`.
        """
        columns = snr_column, bler_column, trials_column
        table = bler_file.open_file(path, columns, where, delimiter, header)
        return curve_in(table, columns, unit)

    def pairs(self) -> list[list[float]]:
        """Return the points as ``[snr_db, bler]`` lists, which JSON can hold."""
        return [[snr_db, bler] for snr_db, bler in zip(self.snr_db, self.bler, strict=True)]

    def __call__(self, snr: RealsT) -> RealsT:
        """Return the error probability at a linear SNR, as a float or an array like `snr`.

        It is 1 below the table and the last rate above it. Between points, log BLER is linear
        in dB, except on the way to a rate of 0, where BLER itself is.
        """
        knots, rates, following, ratios = self._curve
        snr_db = 10 * np.log10(np.maximum(snr, LEAST_SNR, dtype=np.float64))
        position = np.interp(snr_db, knots, np.arange(len(knots)))
        index = np.searchsorted(knots[1:], snr_db, side="right")
        along = position - index
        ratio = ratios[index]
        inside = rates[index] * np.where(ratio > 0, ratio**along, 1 - along)
        inside = np.maximum(inside, following[index])  # Rounding must not dip below the next point.
        error = np.where(snr_db < knots[0] - ROUNDING_DB, 1.0, inside)
        return cast("RealsT", error if error.ndim else float(error))

    @cached_property
    def _curve(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Each point's SNR in dB, its non-increasing rate, the next rate, and their ratio."""
        rates = falling_bler(self)
        following = np.append(rates[1:], rates[-1])
        return np.array(self.snr_db), rates, following, following / np.where(rates > 0, rates, 1)


def curve_in(table: Table, columns: bler_file.Columns, unit: str | None) -> BlerTable:
    """`BlerTable.from_file`, on a file that is open."""
    unit = None if unit is None else _checks.choice("unit", unit, ["db", "linear"])
    snr_db, bler = bler_file.read_points(table, *columns, unit)
    try:
        return BlerTable(snr_db, bler)
    except ValueError as error:
        raise ValueError(f"{table.path}: {error}") from None


def falling_bler(table: BlerTable) -> Floats:
    """For each point of a table, the highest error rate that was measured at its SNR or above."""
    return np.maximum.accumulate(table.bler[::-1])[::-1]


def as_bler_table(value: object) -> BlerTable:
    """Return the table for a `BlerTable`, a file's path or a list of ``[snr_db, bler]`` pairs.

    Arguments of `BlerTable.from_file` may follow a path, as in ``"codes.csv,where=mcs:14"``.
    """
    if isinstance(value, BlerTable):
        return value
    if isinstance(value, str):
        path, given = options.parse("BLER table", value, FILE_OPTIONS)
        return BlerTable.from_file(path, **given)
    if isinstance(value, os.PathLike):
        return BlerTable.from_file(value)
    pairs = value.tolist() if isinstance(value, np.ndarray) else value
    if isinstance(pairs, list | tuple) and all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs
    ):
        return BlerTable([pair[0] for pair in pairs], [pair[1] for pair in pairs])
    raise ValueError(
        "a BLER table must be a BlerTable, a file's path or a list of [snr_db, bler] pairs; "
        f"got {pairs!r:.60}"
    )


#: (rate, table) pairs, in order of rate.
BlerByRate = tuple[tuple[float, BlerTable], ...]


def as_bler(value: object) -> BlerTable | BlerByRate:
    """Check ``bler=``: one table, or a dict of them by rate. JSON and TOML give rates as text."""
    if isinstance(value, tuple) and value and all(map(_is_rate_and_table, value)):
        value = dict(value)
    if not isinstance(value, Mapping):
        return as_bler_table(value)
    keys = [_as_number(key) for key in value]
    if 0 in keys and (advice := mcs_advice(keys)):
        raise ValueError(f"each rate in bler must be above 0; got 0.{advice}")
    tables = {}
    for key, table in zip(keys, value.values(), strict=True):
        rate = _checks.number("each rate in bler", key, limits.MIN_RATE, limits.MAX_RATE)
        tables[rate] = as_bler_table(table)
    if not tables or len(tables) < len(value):
        raise ValueError(f"bler must have one table for each rate; got rates {list(value)}")
    return tuple(sorted(tables.items()))


def bler_to_json(bler: BlerTable | BlerByRate) -> object:
    """The JSON value that `as_bler` turns back into `bler`."""
    if isinstance(bler, BlerTable):
        return bler.pairs()
    return {repr(rate): table.pairs() for rate, table in bler}


def _as_number(key: Any) -> Any:
    """The number that a text spells, and any other key as it is."""
    if isinstance(key, str):
        with suppress(ValueError):
            return float(key)
    return key


def _is_rate_and_table(pair: object) -> bool:
    return isinstance(pair, tuple) and len(pair) == 2 and isinstance(pair[1], BlerTable)
