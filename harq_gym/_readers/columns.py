"""Columns of numbers from a file, and how a user picks one."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from harq_gym import _checks
from harq_gym._readers import text as _text
from harq_gym._readers.cells import Heading, heading
from harq_gym._types import Array, Bools, Floats

_MAX_LISTED = 30


@dataclass(frozen=True)
class Column:
    """One value per data row, NaN where it is missing."""

    path: Path
    label: str
    values: Floats
    unit: str | None  # "db", "linear" or "%", where the file states it
    lines: Array | None = None  # of each value, in a text file
    grouped: str | None = None  # a cell such as "1,234" whose comma may group thousands

    def refuse(self, wrong: Bools, why: str) -> None:
        """Raise an error that locates the first of the `wrong` values, if there is one."""
        if wrong.any():
            row = int(np.argmax(wrong))
            place = f"row {row}" if self.lines is None else f"line {self.lines[row]}"
            raise ValueError(
                f"{self.path}, {place}: {self.values[row]:.12g} in column {self.label} {why}"
            )


@dataclass
class Table(ABC):
    """The columns of a file. Their values are read on demand."""

    path: Path
    headings: list[Heading]
    numeric: list[int]  # columns that hold numbers
    vacant: list[int]  # columns that start with missing values only
    doubt: str | None  # what to warn of if the table is used

    @abstractmethod
    def _read(self, index: int) -> Column: ...

    def read(self, index: int) -> Column:
        """Return a column that has at least one value."""
        column = self._read(index)
        if np.isnan(column.values).all():
            others = [other for other in self.numeric if other != index]
            hint = f"; columns with numbers: {self.labels(others)}" if others else ""
            raise ValueError(
                f"{self.path}: column {column.label} has no data, as all "
                f"{len(column.values):,} of its values are missing{hint}"
            )
        return column

    @property
    def candidates(self) -> list[int]:
        """The columns that hold numbers, or could further down."""
        return sorted(self.numeric + self.vacant)

    def labels(self, indices: Sequence[int]) -> str:
        """List columns for a message, by name or else by index."""
        shown = [f"{self.headings[i].text or i!r:.60}" for i in indices[:_MAX_LISTED]]
        more = f" and {len(indices) - len(shown):,} more" if len(indices) > len(shown) else ""
        return (", ".join(shown) or "none") + more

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
                f"got {column!r}"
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
