"""Open a text, JSON or NumPy file as a table, within size limits."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from harq_gym.phy._readers.array_table import ArrayTable
from harq_gym.phy._readers.json_table import JsonTable, is_json
from harq_gym.phy._readers.options import Reading
from harq_gym.phy._readers.table import Table
from harq_gym.phy._readers.text_table import TextTable


def open_table(
    path: str | os.PathLike[str],
    columns: Sequence[object],
    reading: Reading,
    max_bytes: int,
    max_rows: int,
) -> Table:
    """Return the table in a file, for a user who asks for `columns`.

    The file's content decides the format, not its extension.
    """
    where, delimiter, header = reading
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
    table: Table
    as_text = delimiter is not None or header is not None
    if is_array and as_text:
        raise ValueError(f"{file} is a NumPy file, which has no delimiter or header to set")
    if is_array or (not as_text and is_json(file)):
        table = ArrayTable(file) if is_array else JsonTable(file)
        too_long = table.length > max_rows
    else:
        table = TextTable(file, delimiter, header, columns)
        too_long = size > max_rows and _has_more_lines(file, max_rows)
    if too_long:
        raise ValueError(f"{file} is over the limit of {max_rows:,} rows; keep a part of it")
    for column, values in where.items():
        table.where.setdefault(table.find("a key of where", column), []).extend(values)
    return table


def _has_more_lines(path: Path, limit: int) -> bool:
    feeds = returns = 0
    with path.open("rb") as file:
        while max(feeds, returns) <= limit and (block := file.read(2**20)):
            data = np.frombuffer(block, np.uint8)
            feeds += int(np.count_nonzero(data == ord("\n")))
            returns += int(np.count_nonzero(data == ord("\r")))
    return max(feeds, returns) > limit
