"""Open a text or NumPy file as a table, within size limits."""

import os
from pathlib import Path
from tokenize import TokenError

import numpy as np

from harq_gym._readers.cells import heading
from harq_gym._readers.columns import Column, Table
from harq_gym._readers.text_table import TextTable

_MAX_ARRAY_COLUMNS = 10_000


def open_table(path: str | os.PathLike[str], *, max_bytes: int, max_rows: int) -> Table:
    """Return the table in a file. Its content decides the format, not its extension."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise ValueError(f"path must name a file; got {path!r:.60}")
    file = Path(os.path.expanduser(path))
    if not os.path.exists(file):
        raise FileNotFoundError(f"no such file: {file}")
    if not file.is_file():
        raise ValueError(f"{file} is not a regular file")
    size = file.stat().st_size
    if size > max_bytes:
        raise ValueError(
            f"{file} has {size:,} bytes, over the limit of {max_bytes // 2**20:,} MiB; "
            "keep only the rows and columns you need"
        )
    try:
        with file.open("rb") as stream:
            is_array = stream.read(6) == np.lib.format.MAGIC_PREFIX
    except OSError as error:
        raise ValueError(f"{file} cannot be read: {error.strerror}") from None
    table = _ArrayTable(file) if is_array else TextTable(file)
    if isinstance(table, _ArrayTable):
        too_long = table.rows > max_rows
    else:
        too_long = size > max_rows and _has_more_lines(file, max_rows)
    if too_long:
        raise ValueError(f"{file} is over the limit of {max_rows:,} rows; keep a part of it")
    return table


def _has_more_lines(path: Path, limit: int) -> bool:
    feeds = returns = 0
    with path.open("rb") as file:
        while max(feeds, returns) <= limit and (block := file.read(2**20)):
            data = np.frombuffer(block, np.uint8)
            feeds += int(np.count_nonzero(data == ord("\n")))
            returns += int(np.count_nonzero(data == ord("\r")))
    return max(feeds, returns) > limit


class _ArrayTable(Table):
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
        elif data.ndim == 2 and data.shape[1] <= _MAX_ARRAY_COLUMNS:
            self._columns = list(data.T)
        else:
            self._columns = [data]
        if any(column.ndim != 1 for column in self._columns):
            raise ValueError(f"{path} has shape {data.shape}; save one sample per row")
        self.rows = len(data)
        numeric = [i for i, column in enumerate(self._columns) if column.dtype.kind in "iufc"]
        headings = [heading(name) for name in names or [""] * len(self._columns)]
        super().__init__(path, headings, numeric, [], None)

    def _read(self, index: int) -> Column:
        data, label = self._columns[index], self.labels([index])
        if data.dtype.kind not in "iuf":
            fix = "; save the power gains abs(h) ** 2" if data.dtype.kind == "c" else ""
            raise ValueError(f"{self.path}: column {label} is {data.dtype}, not real numbers{fix}")
        return Column(self.path, label, np.array(data, np.float64), self.headings[index].unit)
