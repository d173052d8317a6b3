"""A NumPy file as a table."""

from collections.abc import Collection, Iterator
from pathlib import Path
from tokenize import TokenError

import numpy as np

from harq_gym.phy._readers.cells import Key, heading
from harq_gym.phy._readers.column import Column
from harq_gym.phy._readers.table import NumberedRow, Table

_MAX_COLUMNS = 10_000
_BLOCK = 64  # rows that are turned into text at a time


class ArrayTable(Table):
    """A .npy file with a vector, a matrix with a sample per row, or records with named fields."""

    def __init__(self, path: Path) -> None:
        try:
            data = np.load(path, mmap_mode="r", allow_pickle=False)
        except (ValueError, EOFError, SyntaxError, TokenError):
            raise ValueError(
                f"{path} is cut short, damaged or holds Python objects; save an array of floats"
            ) from None
        if not data.size:
            raise ValueError(f"{path} is empty")
        if data.size == max(data.shape, default=1):
            data = data.reshape(-1)
        names = data.dtype.names or ()
        if names:
            self._columns = [data[name] for name in names]
        elif data.ndim == 2 and data.shape[1] <= _MAX_COLUMNS:
            self._columns = list(data.T)
        else:
            self._columns = [data]
        if any(column.ndim != 1 for column in self._columns):
            raise ValueError(f"{path} has shape {data.shape}; save one sample per row")
        self.length = len(data)
        numeric = [i for i, column in enumerate(self._columns) if column.dtype.kind in "iufc"]
        headings = [heading(name) for name in names or [""] * len(self._columns)]
        super().__init__(path, headings, numeric)

    def _rows(self, index: int) -> Iterator[NumberedRow]:
        for start in range(0, self.length, _BLOCK):
            block = [column[start : start + _BLOCK] for column in self._columns]
            cells = [part.astype(str).tolist() for part in block]
            if block[index].dtype.kind in "fc":  # every digit, as without `where`
                cells[index] = list(map(str, block[index].tolist()))
            yield from enumerate(map(list, zip(*cells, strict=True)), start)

    def _read(self, index: int, missing: Collection[Key]) -> Column:
        data, label = self._columns[index], self.labels([index])
        if index not in self.numeric:
            raise ValueError(f"{self.path}: column {label} is {data.dtype}, not numbers")
        if self.where:
            return super()._read(index, missing)
        if data.dtype.kind == "c":
            return Column(self.path, label, np.abs(np.asarray(data, np.complex128)), "complex")
        return Column(self.path, label, np.array(data, np.float64), self.headings[index].unit)
