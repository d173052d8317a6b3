"""Measured curves by the index of an MCS, as a file with a curve for each has them."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from harq_gym import _checks
from harq_gym.phy._readers import bler_file, options
from harq_gym.phy._readers.cells import key
from harq_gym.phy.codes.bler import (
    FILE_OPTIONS,
    BlerByRate,
    BlerTable,
    as_bler,
    as_bler_table,
    bler_to_json,
    curve_in,
)
from harq_gym.phy.nr import MCS_TABLES

#: The key under which a dict has curves by index, and not by rate.
MCS_KEY = "mcs"
_TABLE_NAMES = {"1": "nr-64qam", "2": "nr-256qam"}
_HIGHEST_MCS = max(map(len, MCS_TABLES.values())) - 1


@dataclass(frozen=True)
class BlerByMcs:
    """(index, curve) pairs in order of index, and the MCS table that their file names, if any."""

    curves: tuple[tuple[int, BlerTable], ...]
    stated_table: str | None = None

    @classmethod
    def of(cls, curves: BlerByRate, mcs_table: str) -> BlerByMcs:
        """The inverse of `by_rate`."""
        rates = [scheme.rate for scheme in MCS_TABLES[mcs_table]]
        return cls(tuple((rates.index(rate), curve) for rate, curve in curves))

    def by_rate(self, mcs_table: str) -> BlerByRate:
        """The curves under the rates that a table gives their indices, in the same order."""
        if self.stated_table not in (None, mcs_table):
            raise ValueError(
                f"bler's file is for the MCS table {self.stated_table!r}, "
                f"and rates is {mcs_table!r}"
            )
        schemes = MCS_TABLES[mcs_table]
        highest, _ = self.curves[-1]
        if highest >= len(schemes):
            raise ValueError(
                f"bler has a curve for MCS {highest}, and {mcs_table!r} ends at {len(schemes) - 1}"
            )
        return tuple((float(schemes[mcs].rate), curve) for mcs, curve in self.curves)


def as_curves(value: Any) -> BlerTable | BlerByRate | BlerByMcs:
    """`as_bler`, and also ``{"mcs": {index: table}}`` or a file that holds several MCSs."""
    if isinstance(value, str | os.PathLike):
        return _in_file(value) or as_bler(value)
    if not isinstance(value, Mapping) or list(value) != [MCS_KEY]:
        return as_bler(value)
    tables = value[MCS_KEY]
    if not isinstance(tables, Mapping) or not tables:
        raise ValueError(f'bler by MCS is {{"mcs": {{index: table, ...}}}}; got {value!r:.60}')
    return BlerByMcs(_in_order({mcs: as_bler_table(table) for mcs, table in tables.items()}))


def curves_to_json(bler: BlerTable | BlerByRate | BlerByMcs) -> object:
    """The JSON value that `as_curves` turns back into `bler`."""
    if isinstance(bler, BlerByMcs):
        return {MCS_KEY: {str(mcs): curve.pairs() for mcs, curve in bler.curves}}
    return bler_to_json(bler)


def _in_order(tables: Mapping[Any, BlerTable]) -> tuple[tuple[int, BlerTable], ...]:
    curves = {_index(mcs): table for mcs, table in tables.items()}
    if len(curves) < len(tables):
        raise ValueError(f"bler must have one table for each MCS; got {list(tables)}")
    return tuple(sorted(curves.items()))


def _index(mcs: object) -> int:
    number = key(mcs) if isinstance(mcs, str) else mcs
    return _checks.integer("each MCS of bler", number, 0, _HIGHEST_MCS)


def _in_file(value: str | os.PathLike[str]) -> BlerByMcs | None:
    """The curves of a file by MCS, or None unless it has a column with several."""
    path: Any = value
    given: dict[str, Any] = {}
    if isinstance(value, str):
        path, given = options.parse("BLER table", value, FILE_OPTIONS)
    columns = given.get("snr_column"), given.get("bler_column"), given.get("trials_column")
    table = bler_file.open_file(path, columns, *map(given.get, ("where", "delimiter", "header")))
    parts = bler_file.by_mcs(table)
    if len(parts) < 2:
        return None
    curves = {}
    for mcs, rows in parts.items():
        try:
            curves[mcs] = curve_in(rows, columns, given.get("unit"))
        except ValueError as error:
            raise ValueError(f"for MCS {mcs}: {error}") from None
    number = bler_file.mcs_table_number(table)
    return BlerByMcs(_in_order(curves), number and _TABLE_NAMES.get(number, number))
