"""A column of numbers, and how cells of text become one."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from harq_gym._types import Array, Bools, Floats
from harq_gym.phy._readers.cells import FLAG, Key, is_missing, key, number
from harq_gym.phy._readers.text import clean

_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class Column:
    """One value per data row, NaN where it is missing."""

    path: Path
    label: str
    values: Floats
    unit: str | None  # "db", "linear", "%" or "complex" (magnitudes), where the file states it
    lines: Array | None = None  # of each value, in a text file
    grouped: str | None = None  # a cell such as "1,234" whose comma may group thousands
    declared: int = 0  # cells that hold a word that the user gave as missing

    def __str__(self) -> str:
        return f"{self.path}: column {self.label}"

    def refuse(self, wrong: Bools, why: str) -> None:
        """Raise an error that locates the first `wrong` value. It replaces ``{}`` in `why`."""
        if wrong.any():
            row = int(np.argmax(wrong))
            place = f"row {row}" if self.lines is None else f"line {self.lines[row]}"
            value = f"{self.values[row]:.12g}"
            raise ValueError(
                f"{self.path}, {place}: {value} in column {self.label} {why.replace('{}', value)}"
            )

    def check_unit(self, unit: str) -> None:
        """Refuse to read a power ratio as ``"db"`` or ``"linear"`` if the file says otherwise."""
        stated = "linear" if self.unit == "complex" else self.unit
        if stated == "%":
            raise ValueError(f"{self} is in percent, so it is no SNR or gain")
        if stated not in (None, unit):
            raise ValueError(
                f"{self} is marked as {'dB' if stated == 'db' else self.unit} but unit is "
                f"{unit!r}; set unit={stated!r} or correct the file"
            )
        if unit == "linear" and self.grouped:
            raise ValueError(
                f"{self} holds {self.grouped!r}, whose comma may be decimal or group thousands; "
                "write the numbers like 1234.5"
            )


class CellReader:
    """Turns the cells of one column into numbers, and checks that they are written one way."""

    def __init__(self, unit: str | None, missing: Collection[Key]) -> None:
        self.unit = unit
        self.bare: str | None = None  # a cell other than 0 that has no unit after it
        self.declared = 0
        self._missing = missing
        self._point: str | None = None
        self._comma: str | None = None
        self._whole = False
        self._all_thousands = True

    @property
    def grouped(self) -> str | None:
        """A cell such as "1,234" if no comma in the column is clearly decimal."""
        return self._comma if self._all_thousands and self._whole else None

    def read(self, cell: str) -> float:
        try:
            value, unit = float(cell.replace(",", ".").replace("_", "?")), None
        except ValueError:
            cell = clean(cell)
            if is_missing(cell):
                return math.nan
            if self._missing and key(cell) in self._missing:
                self.declared += 1
                return math.nan
            value, unit = self._read_marked(cell)
        if value and unit is None and not math.isnan(value):
            self.bare = cell
        if "." in cell:
            self._point = cell
        elif "," in cell:
            self._comma = cell
            self._all_thousands = self._all_thousands and bool(_THOUSANDS.fullmatch(cell.strip()))
        elif value > 0:
            self._whole = True
        if self._comma and self._point:
            raise ValueError(
                f"the column holds both {self._point!r} and {self._comma!r}; "
                "use one decimal mark and no thousands separators"
            )
        return value

    def _read_marked(self, cell: str) -> tuple[float, str | None]:
        found = number(FLAG.sub("", cell).rstrip())
        if found is None:
            raise ValueError(
                f"{cell!r:.60} is not a number; write it like -1234.5, "
                "or leave the cell empty if the value is missing"
            )
        fitting = (None, found.unit, "linear") if found.unit == "complex" else (None, found.unit)
        if found.unit and self.unit not in fitting:
            raise ValueError(f"{cell!r} is in a column whose unit is {self.unit!r}; use one unit")
        self.unit = found.unit or self.unit
        return found
