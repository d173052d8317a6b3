"""Find the separator, the header and the first data row from the top of a text table."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise, zip_longest
from typing import NamedTuple

from harq_gym.phy._readers import text as _text
from harq_gym.phy._readers.cells import FLAG, heading, is_missing, is_unit, number

_SEPARATORS = "\t;,| "  # in order of preference
_TWO_INTEGERS = re.compile(r"[+-]?\d+,\d+")


@dataclass(frozen=True)
class Layout:
    """Where a table sits in its file."""

    separator: str
    skip: int  # lines above the data
    names: list[str]  # one per column, empty without a header
    numeric: list[int]  # columns that hold numbers
    vacant: list[int]  # columns that so far hold only missing values
    doubt: str | None = None  # what the reader should be warned of


class _SplitLine(NamedTuple):
    above: int  # lines above it
    cells: list[str]  # without empty ones at the end
    size: int  # cells, with those


def find_layout(
    lines: list[str], delimiter: str | None, header: bool | int | None
) -> Layout | None:
    """Return the layout that explains `lines` best, or None if they hold no data.

    `delimiter` and `header` are guessed where they are None.
    """
    marks, given = delimiter or _SEPARATORS, _line_of(header)
    trials = [trial for mark in marks if (trial := _Trial(lines, mark, header)).body]
    if trials:
        best = max(trials, key=_Trial.merit)
        return best.layout(best.doubt(delimiter) if header is None else None)
    for mark in marks.strip(" "):  # A log can open with a long gap and no other numbers.
        for row, below in pairwise(_rows(lines, mark)):
            guess = len(row.cells) > 1 and _names_snr(row.cells) and mark in lines[below.above]
            if row.above == given or (guess and given < 0 and header is not False):
                return Layout(mark, below.above, row.cells, [], [])
    return None


def _line_of(header: bool | int | None) -> int:
    """The header's line, or -1 if it is not given."""
    return -1 if header is None or isinstance(header, bool) else header


def _trimmed(cells: list[str]) -> list[str]:
    cells = [_text.clean(cell) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _rows(lines: list[str], separator: str) -> list[_SplitLine]:
    reader, rows, above = _text.split(lines, separator), [], 0
    try:
        for cells in reader:
            if filled := _trimmed(cells):
                rows.append(_SplitLine(above, filled, len(cells)))
            above = reader.line_num
    except csv.Error:
        pass  # Reading the data reports it, with its line.
    return rows


def _is_value(cell: str) -> bool:
    return bool(cell) and (number(cell) is not None or is_missing(cell))


def is_note(cell: str) -> bool:
    """Whether the cell could be a word or a flag that follows a row's values."""
    return not _is_value(cell) and not any(map(str.isdigit, cell))


def _with_units(names: list[str], units: list[str]) -> list[str]:
    pairs = zip_longest(names, units, fillvalue="")
    return [f"{name} ({unit.strip('()[]')})" if unit else name for name, unit in pairs]


def _has_letters(cells: list[str]) -> bool:
    return any(character.isalpha() for cell in cells for character in cell)


def _names_snr(cells: list[str]) -> bool:
    return any(heading(cell).is_snr for cell in cells)


def _is_snr_and_unit(cells: list[str]) -> bool:
    """Whether the cells are the halves of one name such as "SNR, dB"."""
    return len(cells) == 2 and heading(cells[0]).is_snr and cells[1].lower() in ("db", "linear")


class _Trial:
    """The top of a file as one separator splits it."""

    def __init__(self, lines: list[str], separator: str, header: bool | int | None) -> None:
        self.lines, self.separator = lines, separator
        given = _line_of(header)
        self.rows = _rows(["\n"] * (given + 1) + lines[given + 1 :], separator)
        data = [row.cells for row in self.rows if any(map(_is_value, row.cells))]
        # Later rows show the shape best: export details at the top can hold numbers too.
        self.body = data[len(data) // 2 :]
        if not self.body:
            return
        self.width = Counter(map(len, reversed(self.body))).most_common(1)[0][0]
        short = min(map(len, data))
        flagged = [cells for cells in data if len(cells) > short]
        notes = all(len(cells) == short + 1 and is_note(cells[-1]) for cells in flagged)
        few = 2 * len(flagged) <= len(data) or all(FLAG.search(f" {row[-1]}") for row in flagged)
        if separator == " " and notes and few:
            self.width = short
        self.numeric = self._numeric(self.body)
        self.values = self.numeric or list(range(self.width))
        self.names, self.skip = ([], 0) if header is False else self._header()
        if given >= 0 or (header is True and not self.names):
            self.names, self.skip = self._given_header(given if given >= 0 else self.skip)

    @staticmethod
    def _numeric(rows: list[list[str]]) -> list[int]:
        columns = [
            [number(cell) is not None for cell in column if not is_missing(cell)]
            for column in zip_longest(*rows, fillvalue="")
        ]
        return [index for index, found in enumerate(columns) if 2 * sum(found) >= len(found) > 0]

    def _is_data(self, cells: list[str]) -> bool:
        held = [cells[index] for index in self.values if index < len(cells)]
        labelled = 0 in self.numeric and cells[0][:1].isalpha() and not _is_value(cells[0])
        if labelled or _names_snr(held):
            return False
        if any(number(cell) for cell in held):
            return True
        return any(map(_is_value, cells)) and all(map(is_missing, held) if self.numeric else [True])

    def _as_names(self, line: int, cells: list[str]) -> list[str] | None:
        """Return the column names if the row has the shape of a header."""
        if self.separator == " ":
            names: list[str] = []
            for cell in cells:
                if names and len(cells) > self.width and is_unit(cell):
                    names[-1] += f" {cell}"
                else:
                    names.append(cell)
            aligned = _trimmed(re.split(r"\s{2,}", self.lines[line].strip("#% \t\n")))
            cells = next((found for found in (names, aligned) if len(found) == self.width), [])
        elif self.separator == "," and _is_snr_and_unit(cells):
            return None
        fits = len(cells) > min(self.values[-1], 1) and _has_letters(cells)
        return cells if fits else None

    def _given_header(self, line: int) -> tuple[list[str], int]:
        """Return the names on a line that is known to be the header, and where the data start."""
        comment = _text.comment(self.lines[line])
        rows = _rows(self.lines[line:] if comment is None else [comment], self.separator)
        blank, cells = rows[0][:2] if rows else (0, [])
        names = self._as_names(line, cells) or cells
        names += [""] * (self.width - len(names))
        skip = line + blank + 1 + sum(cell.count("\n") for cell in cells)
        below = [row for row in self.rows if row.above >= skip][:2]
        if (
            len(below) == 2
            and any(map(is_unit, below[0].cells))
            and not self._is_data(below[0].cells)
        ):
            return _with_units(names, below[0].cells), below[1].above
        return names, skip

    def _first_data(self) -> int:
        """Return the index of the first data row, past any ``name,value`` export details."""
        flags = [self._is_data(row.cells) for row in self.rows]
        first = flags.index(True) if any(flags) else 0
        labelled = self.body[-1][0][:1].isalpha()
        for index, row in enumerate(self.rows[:-1]):
            if flags[index] and not row.cells[0][:1].isalpha():
                break
            names = [] if flags[index] else self._as_names(row.above, row.cells) or []
            likely = _names_snr(names) or (flags[index + 1] and not labelled)
            if likely and len(names) >= self.width:
                return flags.index(True, index) if any(flags[index:]) else first
        return first

    def _header(self) -> tuple[list[str], int]:
        """Return the column names, if there are any, and the number of lines above the data."""
        first = self._first_data()
        top = first
        while top and not self._is_data(self.rows[top - 1].cells):
            top -= 1
        block = [(index, self._as_names(*self.rows[index][:2])) for index in range(top, first)]
        headers = [(index, names) for index, names in block if names]
        if not headers:
            return self._commented_header(first)

        def rank(header: tuple[int, list[str]]) -> tuple[bool, int, bool, int]:
            index, names = header
            adjoins = self.rows[first - 1].above - self.rows[index].above == first - 1 - index
            named = sum(_has_letters(names[column : column + 1]) for column in self.values)
            telling = adjoins and _names_snr(names) and len(names) > self.values[-1]
            return telling, named, not any(map(is_unit, names)), index

        index, names = max(headers, key=rank)
        for row in self.rows[index + 1 : first]:
            if any(map(is_unit, row.cells)):
                names = _with_units(names, row.cells)
            elif "".join(row.cells).strip("-=_"):
                return names, row.above
        return names, self.rows[first].above

    def _commented_header(self, first: int) -> tuple[list[str], int]:
        """Look for names in the comments above the data, where `numpy.savetxt` puts them."""
        while first and re.fullmatch(r"[\W\d]*\d[\W\d]*", "".join(self.rows[first - 1].cells)):
            first -= 1  # Digits without letters are damaged data, not a title.
        skip = self.rows[first].above
        headers: list[list[str]] = []
        for line in range(skip):
            for row in _rows([_text.comment(self.lines[line]) or ""], self.separator):
                names = self._as_names(line, row.cells)
                if not names or len(names) != self.width:
                    continue
                if headers and all(is_unit(name) or not name for name in names):
                    headers[-1] = _with_units(headers[-1], names)
                else:
                    headers.append(names)
        telling = [n for n in headers if _names_snr(n) or any(heading(cell).unit for cell in n)]
        return (telling or headers or [[]])[-1], skip

    def _is_unsplit(self, cell: str) -> bool:
        """Whether the cell looks like several that another separator would part."""
        if number(cell):
            return False
        words = cell.split()
        spaced = len(words) > 1 and _is_value(words[0]) and _is_value(words[-1])
        return spaced or bool(re.search(r"[\t;,]|\d\s*\|+\s*-?\d", cell))

    def _commas_may_be_decimal(self) -> bool:
        lines = [line for line in self.lines[self.skip :] if _text.comment(line) is None]
        words = [word for line in lines for word in _text.clean(line).split() if "," in word]
        return bool(words) and all(map(_TWO_INTEGERS.fullmatch, words))

    def merit(self) -> tuple[bool, bool, bool, float]:
        """Rank separators: by the rows they explain, then a header that fits, then clean cells."""
        rows = self.rows[len(self.rows) // 2 :]
        explains = 2 * sum(any(map(_is_value, row.cells)) for row in rows) >= len(rows)
        headed = len(self.names) >= self.width
        unsplit = sum(any(map(self._is_unsplit, cells)) for cells in self.body) / len(self.body)
        if self.width == 1 and any("," in cells[0] for cells in self.body):
            # "1,5" is one number only under one name, or among rows that have no comma.
            name = heading(self.names[0] if self.names else "")
            headed = len(name.words) == 1 or (name.is_snr and "," not in name.text)
            if not headed and all("," in row.cells[0] for row in rows):
                unsplit = 1
        return explains, headed and _names_snr(self.names), headed, -unsplit

    def layout(self, doubt: str | None) -> Layout:
        data = [row.cells for row in self.rows if row.above >= self.skip]
        even = len({row.size for row in self.rows if row.above >= self.skip}) == 1
        names = self.names or [""] * (max(map(len, data)) if even else self.width)
        numeric = [index for index in self._numeric(data) if index < len(names)]
        columns = zip_longest(names, zip_longest(*data, fillvalue=""), fillvalue="")
        vacant = [
            index
            for index, (name, cells) in enumerate(columns)
            if index < len(names) and all(map(is_missing, cells)) and (name or any(cells))
        ]
        return Layout(self.separator, self.skip, names, numeric, vacant, doubt)

    def doubt(self, delimiter: str | None) -> str | None:
        """What may be wrong with the guess, and how to overrule it."""
        for name in self.names:
            if re.search(r"(^|\s)(-\d+|-?\d+[.,]\d+)$", name):
                return f"{name!r:.60} is read as a column's name; correct it, or set header=True"
        if self.names:
            return None
        for index, line in enumerate(self.lines[: self.skip]):
            if heading(text := _text.clean(_text.comment(line) or line)).unit:
                return (
                    f"line {index + 1}, {text!r:.60}, states a unit but is not read as the header, "
                    f"which needs one name for each of the {self.width} columns; set header={index}"
                )
        if self.separator == "," and not delimiter and self._commas_may_be_decimal():
            return (
                f"rows such as {','.join(self.body[0])!r} are split at their commas; "
                "if the commas are decimal, set delimiter=';'"
            )
        return None
