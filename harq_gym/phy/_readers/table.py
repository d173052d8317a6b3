"""A table in a file, whatever its format: a stream of rows, and the columns that a user picks."""

import numbers
import re
from abc import ABC, abstractmethod
from array import array
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from harq_gym import _checks
from harq_gym.phy._readers import text as _text
from harq_gym.phy._readers.cells import Heading, Key, heading, key
from harq_gym.phy._readers.column import CellReader, Column
from harq_gym.phy._readers.options import ANY, OPTION

#: A row's line in a text file, or else its index, and one cell for each column.
NumberedRow = tuple[int, list[str]]

_MAX_LISTED = 30
_SUMMARY = re.compile(r"(grand |sub)?totals?|sum|mean|average|avg|median|min|max|std", re.I)


def listed(items: Iterable[str]) -> str:
    """Join the first few items for a message."""
    shown = [f"{item if item.isprintable() else repr(item):.60}" for item in items]
    more = f" and {len(shown) - _MAX_LISTED:,} more" if len(shown) > _MAX_LISTED else ""
    return (", ".join(shown[:_MAX_LISTED]) or "none") + more


def distinct(cells: Iterable[str]) -> list[str]:
    """The values among `cells` that are not missing, each once and in order of appearance."""
    found = {key(cell): _text.clean(cell) for cell in dict.fromkeys(cells)}
    return [cell for value, cell in found.items() if value != ""]


@dataclass
class Table(ABC):
    """A format supplies the headings and `_rows`. Only the columns that are read are kept."""

    path: Path
    headings: list[Heading]
    numeric: list[int]  # columns that hold numbers
    vacant: list[int] = field(default_factory=list)  # columns that start with missing values only
    doubt: str | None = None  # what to warn of if the table is used
    separator: str | None = None  # in a text file
    where: dict[int, list[float | str]] = field(default_factory=dict)
    paged: bool = False  # whether the header may come again, as a console prints it
    headers_skipped: bool = False

    @abstractmethod
    def _rows(self, index: int) -> Iterator[NumberedRow]:
        """Yield every row. Refuse one in which the cell of column `index` may be misplaced."""

    def branches(self, index: int) -> list[int]:
        """The columns that the format itself shows to part column `index` into series."""
        return []

    def rows(self, index: int) -> Iterator[NumberedRow]:
        """Yield the rows that `where` keeps, for a reader of column `index`."""
        rows = self._rows(index)
        for column, values in self.where.items():
            if values != [ANY]:
                rows = self._matching(rows, column, {key(str(value)) for value in values})
        return rows

    def _matching(
        self, rows: Iterator[NumberedRow], column: int, wanted: set[Key]
    ) -> Iterator[NumberedRow]:
        others: dict[str, None] = {}
        matched = False
        for row in rows:
            if key(row[1][column]) in wanted:
                matched = True
                yield row
            elif not matched and len(others) < 10_000:
                others[row[1][column]] = None
        if not matched:
            raise ValueError(
                f"{self.path}: where keeps no row, as column {self.labels([column])} is never "
                f"{listed(map(str, self.where[column]))}. Its values: {listed(distinct(others))}"
            )

    def read(self, index: int, missing: Collection[Key] = ()) -> Column:
        """Return a column that has at least one value. Words in `missing` count as blank."""
        column = self._read(index, missing)
        if np.isnan(column.values).all():
            others = [other for other in self.numeric if other != index]
            hint = f"; columns with numbers: {self.labels(others)}" if others else ""
            raise ValueError(
                f"{column} has no data, as all {len(column.values):,} of its values are "
                f"missing{hint}"
            )
        return column

    def _read(self, index: int, missing: Collection[Key]) -> Column:
        name, label = self.headings[index], self.labels([index])
        cells = CellReader(name.unit, missing)
        values, lines = array("d"), array("I")
        place = f"{self.path}, {'line' if self.separator else 'row'}"
        row: list[str] = []
        for line, row in self.rows(index):
            try:
                values.append(cells.read(row[index]))
            except ValueError as error:
                again = heading(_text.clean(row[index])).text == name.text
                cause = "the header appears again; keep one table in the file" if again else error
                raise ValueError(f"{place} {line}: {cause}") from None
            lines.append(line)
        for column, cell in enumerate(row if self.separator else []):
            if column not in self.where and _SUMMARY.fullmatch(_text.clean(cell).rstrip(":")):
                raise ValueError(f"{place} {lines[-1]}: {cell!r} marks a summary row; delete it")
        if cells.unit == "%" and name.unit is None and cells.bare:
            raise ValueError(
                f"{self.path}: column {label} mixes percentages with plain numbers such as "
                f"{cells.bare!r}; write all of them one way"
            )
        grouped = None if self.separator == ";" else cells.grouped
        numbered = np.asarray(lines) if self.separator else None
        return Column(
            self.path, label, np.asarray(values), cells.unit, numbered, grouped, cells.declared
        )

    def named(self, pattern: re.Pattern[str]) -> list[int]:
        """The columns whose name, without its unit, case and punctuation, fits `pattern`."""
        return [i for i, name in enumerate(self.headings) if pattern.fullmatch(name.key)]

    @property
    def candidates(self) -> list[int]:
        """The columns that hold numbers, or could further down."""
        return sorted(self.numeric + self.vacant)

    def labels(self, indices: Sequence[int]) -> str:
        """List columns for a message, by name or else by index."""
        return listed(repr(self.headings[i].text or i) for i in indices)

    def find(self, argument: str, column: object) -> int:
        """Return the index of the column that `column` names or numbers."""
        everything = range(len(self.headings))
        if isinstance(column, numbers.Integral):
            return _checks.integer(f"{argument} of {self.path}", column, 0, len(everything) - 1)
        if not isinstance(column, str) or not column.strip():
            raise ValueError(f"{argument} must be a name or a zero-based index; got {column!r}")
        if not any(name.text for name in self.headings):
            raise ValueError(
                f"{self.path} has no header, so {argument} must be a zero-based index; "
                f"got {column!r}. If it has one, set header to the number of lines above it"
            )
        wanted = heading(_text.clean(column))
        alike = [i for i in everything if wanted.key and self.headings[i].key == wanted.key]
        matches = (
            [i for i in everything if self.headings[i].text.casefold() == wanted.text.casefold()]
            or [i for i in alike if wanted.unit and self.headings[i].unit == wanted.unit]
            or [i for i in alike if not (wanted.unit and self.headings[i].unit)]
        )
        if len(matches) > 1:
            raise ValueError(
                f"{self.path}: {argument} {column!r} matches {self.labels(matches)}; "
                f"give the full name or an index out of {matches}"
            )
        if not matches:
            near = _checks.suggestion(column, [name.text for name in self.headings])
            raise ValueError(
                f"{self.path} has no column {column!r}.{near} Columns: {self.labels(everything)}"
            )
        return matches[0]

    def name_in_text(self, column: str | int) -> str | int:
        """Return `column`, or its index if its name would be misread in a text of options."""
        if isinstance(column, str) and not (column.strip().isdecimal() or OPTION.search(column)):
            return column
        return self.find("column", column)
