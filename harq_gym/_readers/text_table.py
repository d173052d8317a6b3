"""Read a column of a text table, in one pass and without keeping the other columns."""

import csv
import math
import re
from array import array
from itertools import islice
from pathlib import Path

import numpy as np

from harq_gym._readers import text as _text
from harq_gym._readers.cells import heading, is_missing, number
from harq_gym._readers.columns import Column, Table
from harq_gym._readers.layout import find_layout

_TOP_LINES = 1000  # The layout is found from this much of the file.
_TOP_CHARACTERS = 2**19
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_SUMMARY = re.compile(r"(grand |sub)?totals?|sum|mean|average|avg|median|min|max|std", re.I)


class TextTable(Table):
    """A CSV, TSV or whitespace-separated file."""

    def __init__(self, path: Path) -> None:
        with _text.open_text(path) as file:
            top = file.read(_TOP_CHARACTERS)
        lines = top.split("\n")
        if len(top) == _TOP_CHARACTERS:
            lines.pop()
        if not lines:
            raise ValueError(f"{path}: line 1 is too long for a table; put each sample on a line")
        if not top.strip():
            raise ValueError(f"{path} is empty")
        layout = find_layout([f"{line}\n" for line in lines[:_TOP_LINES]])
        if layout is None:
            first = _text.clean(top.strip().splitlines()[0])
            raise ValueError(
                f"{path} has no data: the rows from {first!r:.60} on "
                "hold no numbers set apart by commas, semicolons, tabs or spaces"
            )
        headings = [heading(name) for name in layout.names]
        super().__init__(path, headings, layout.numeric, layout.vacant, layout.doubt)
        self._layout = layout

    def _read(self, index: int) -> Column:
        cells = _Cells(self.headings[index].unit)
        values, lines = array("d"), array("I")
        skip, width = self._layout.skip, len(self.headings)
        line, last = skip, [""]
        with _text.open_text(self.path) as file:
            rows = _text.split(islice(file, skip, None), self._layout.separator, strict=True)
            try:
                for row in rows:
                    line = skip + rows.line_num
                    if len(row) == width and row[index]:
                        values.append(cells.read(row[index]))
                    elif row == [""] or any(map(_text.clean, row)):
                        values.append(cells.read(self._uneven_cell(row, index)))
                    else:
                        continue
                    lines.append(line)
                    last = row
            except csv.Error as error:
                raise ValueError(
                    f"{self.path}, line {line + 1}: a quote is unbalanced or a cell too long "
                    f"({error}); mend or delete the row"
                ) from None
            except ValueError as error:
                raise ValueError(f"{self.path}, line {line}: {error}") from None
        for cell in last:
            if _SUMMARY.fullmatch(_text.clean(cell).rstrip(":")):
                raise ValueError(
                    f"{self.path}, line {lines[-1]}: {cell!r} marks a summary row; delete it"
                )
        label = self.labels([index])
        if cells.unit == "%" and self.headings[index].unit is None and cells.bare:
            raise ValueError(
                f"{self.path}: column {label} mixes percentages with plain numbers such as "
                f"{cells.bare!r}; write all of them one way"
            )
        grouped = None if self._layout.separator == ";" else cells.grouped
        return Column(self.path, label, np.asarray(values), cells.unit, np.asarray(lines), grouped)

    def _uneven_cell(self, row: list[str], index: int) -> str:
        """Return the cell of a row that may be short or long, unless cells could have shifted."""
        width = len(self.headings)
        if self._layout.separator == " ":
            shifted = len(row) != width
        else:
            spills = any(map(_text.clean, row[width:]))
            shifted = spills or index < len(row) <= max(self.numeric, default=0)
        if shifted:
            text = _text.clean(self._layout.separator.join(row))
            raise ValueError(
                f"{text!r:.60} has {len(row)} cells where the table has {width}; "
                "give each column one cell, and quote cells that hold the separator"
            )
        return row[index] if index < len(row) else ""


class _Cells:
    """Turns the cells of one column into numbers, and checks that they are written one way."""

    def __init__(self, unit: str | None) -> None:
        self.unit = unit
        self.bare: str | None = None  # a cell other than 0 that has no unit after it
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
            cell = _text.clean(cell)
            if is_missing(cell):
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
        found = number(cell)
        if found is None:
            raise ValueError(
                f"{cell!r:.60} is not a number; write it like -1234.5, "
                "or leave the cell empty if the value is missing"
            )
        if found.unit and self.unit not in (None, found.unit):
            raise ValueError(f"{cell!r} is in a column whose unit is {self.unit!r}; use one unit")
        self.unit = self.unit or found.unit
        return found
