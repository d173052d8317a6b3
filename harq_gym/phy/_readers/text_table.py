"""Delimited text as a table."""

import csv
import numbers
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

from harq_gym.phy._readers import text as _text
from harq_gym.phy._readers.cells import FLAG, heading, number
from harq_gym.phy._readers.layout import Layout, find_layout, is_note
from harq_gym.phy._readers.table import NumberedRow, Table

_TOP_LINES = 1000  # The layout is found from this much of the file.
_TOP_CHARACTERS = 2**19
_PADDING = "\ufeff \t\r\n"
_NO_SEPARATOR = "numbers set apart by commas, semicolons, tabs, bars or spaces; set delimiter"


class TextTable(Table):
    """A file whose cells are set apart by one character, or by whitespace."""

    separator: str

    def __init__(
        self,
        path: Path,
        delimiter: str | None,
        header: bool | int | None,
        columns: Sequence[object],
    ) -> None:
        lines = _top(path, header or 0)
        layout = find_layout(lines, delimiter, header)
        if layout is None:
            below = [line for line in lines[header or 0 :] if line.strip()]
            if not below:
                raise ValueError(f"{path} has no line below header={header}")
            if len(below) == 1 and not any(map(str.isdigit, below[0])):
                raise ValueError(f"{path} has no data below {_text.clean(below[0])!r:.60}")
            raise ValueError(
                f"{path} has no data: the rows from {_text.clean(below[0])!r:.60} on hold no "
                + (f"numbers set apart by {delimiter!r}" if delimiter else _NO_SEPARATOR)
            )
        if layout.separator == "|" and delimiter is None and header is None:
            layout = _counting_bars(lines, columns) or layout
        headings = [heading(name) for name in layout.names]
        super().__init__(
            path, headings, layout.numeric, layout.vacant, layout.doubt, layout.separator
        )
        self._skip = layout.skip
        above = lines[: layout.skip] if any(layout.names) else []
        words = [line for line in above if any(map(str.isalpha, line)) or "---" in line]
        self._header_lines = {line.strip(_PADDING) for line in words}

    def _without_headers(self, lines: Iterator[str]) -> Iterator[str]:
        """Blank the lines that repeat one from above the data."""
        for line in lines:
            if line.strip(_PADDING) in self._header_lines:
                self.headers_skipped, line = True, ""
            yield line

    def _rows(self, index: int) -> Iterator[NumberedRow]:
        skip, width = self._skip, len(self.headings)
        line = skip
        with _text.open_text(self.path) as file:
            lines: Iterator[str] = islice(file, skip, None)
            lines = self._without_headers(lines) if self.paged else lines
            rows = _text.split(lines, self.separator, strict=True)
            try:
                for row in rows:
                    line = skip + rows.line_num
                    if len(row) == width and row[index]:
                        yield line, row
                    elif row == [""] or any(map(_text.clean, row)):
                        yield line, self._evened(line, row, index)
            except csv.Error as error:
                raise ValueError(
                    f"{self.path}, line {line + 1}: a quote is unbalanced or a cell too long "
                    f"({error}); mend or delete the row"
                ) from None

    def _evened(self, line: int, row: list[str], index: int) -> list[str]:
        """Give a short or long row one cell for each column, unless cells could have shifted."""
        width = len(self.headings)
        if extra := [cell for cell in map(_text.clean, row[width:]) if cell]:
            # Shifted cells would leave a number at the end, where the table ends in numbers.
            ends_well = width - 1 in self.numeric and number(_text.clean(row[width - 1]))
            flagged = all(map(is_note, extra)) and (ends_well or FLAG.search(f" {extra[0]}"))
            shifted = not flagged
        elif self.separator == " ":
            shifted = len(row) != width
        else:
            shifted = index < len(row) <= max(self.numeric, default=0)
        if shifted:
            raise ValueError(
                f"{self.path}, line {line}: {_text.clean(self.separator.join(row))!r:.60} has "
                f"{len(row)} cells where the table has {width}, when split at {self.separator!r}; "
                "give each column one cell, quote cells that hold that mark, or set delimiter"
            )
        return (row + [""] * width)[:width]


def _top(path: Path, above: int) -> list[str]:
    """The lines that show the layout, of which `above` are known to lie above the header."""
    with _text.open_text(path) as file:
        lines = list(islice(file, above))
        top = file.read(_TOP_CHARACTERS)
    rest = top.split("\n")
    if len(top) == _TOP_CHARACTERS:
        rest.pop()
    if not rest:
        raise ValueError(
            f"{path}: line {above + 1} is too long for a table; put each sample on a line"
        )
    if not lines and not top.strip():
        raise ValueError(f"{path} is empty")
    return lines + [f"{line}\n" for line in rest[:_TOP_LINES]]


def _counting_bars(lines: list[str], columns: Sequence[object]) -> Layout | None:
    """The layout of ``1 | 2 | 3`` as five cells, if that is how the given indices count."""
    indices = {int(column) for column in columns if isinstance(column, numbers.Integral)}
    spaced = find_layout(lines, " ", None) if any(indices) else None
    if spaced is None or not indices <= set(spaced.numeric):
        return None
    doubt = "the column index counts each '|' as a column; set delimiter='|' or ' ' to choose"
    return replace(spaced, doubt=doubt)
