"""JSON as a table: lists give the rows, and the keys on the way to them give further columns."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from harq_gym.phy._readers.cells import heading, number
from harq_gym.phy._readers.table import NumberedRow, Table
from harq_gym.phy._readers.text import clean, comment, open_text

_MAX_BYTES = 64 * 2**20  # JSON is parsed whole.
_MAX_COLUMNS = 1000
_OPENING = re.compile(r'\s*(\{\s*["}]|\[\s*([\[{\]]|(-?\d[\d.eE+-]*|null|NaN)\s*(,|\]\s*$)))')
_ONLY_A_TITLE = re.compile(r'\s*[\[{].*[\]}][^\[\]{},"\n]*\n\s*[\w(+-]')

#: Some rows of the table. Each column has a list, or one value for all the rows.
_Block = dict[str, Any]


def is_json(path: Path) -> bool:
    with open_text(path) as file:
        top = _uncommented(file.read(4096))
    return bool(_OPENING.match(top)) and not _ONLY_A_TITLE.match(top)


class JsonTable(Table):
    """Lists of numbers, pairs or records, at any depth, or one record on each line."""

    def __init__(self, path: Path) -> None:
        self._branches: set[str] = set()
        try:
            self._blocks = list(self._walk(_load(path), "", {}))
        except RecursionError:
            raise ValueError(f"{path} is nested too deeply") from None
        self._names = list(dict.fromkeys(name for block in self._blocks for name in block))
        if not 0 < len(self._names) <= _MAX_COLUMNS:
            raise ValueError(f"{path} holds no list of values, or over {_MAX_COLUMNS:,} fields")
        self.length = sum(map(_length, self._blocks))
        held = {n for block in self._blocks for n, value in block.items() if _has_number(value)}
        self._listed = {
            n for block in self._blocks for n, value in block.items() if isinstance(value, list)
        }
        numeric = held & self._listed or held
        headings = [heading("" if name.isdecimal() else clean(name)) for name in self._names]
        super().__init__(path, headings, [i for i, n in enumerate(self._names) if n in numeric])

    def branches(self, index: int) -> list[int]:
        if self._names[index] not in self._listed:
            return []
        return [i for i, name in enumerate(self._names) if name in self._branches]

    def _walk(self, node: Any, name: str, above: _Block) -> Iterator[_Block]:
        """Yield the blocks in `node`, which lies under the key `name`, with the fields `above`."""
        children: dict[Any, Any]
        if isinstance(node, dict):
            fields = {field: _as_list(value) for field, value in node.items()}
            children = {field: value for field, value in fields.items() if _is_nested(value)}
            above = above | {f: value for f, value in fields.items() if f not in children}
            # Beside lists of values, a record without any only describes the file.
            holding = {field: child for field, child in children.items() if _has_list(child)}
            children = holding if holding or _has_list(above) else children
        elif all(isinstance(item, list) and not _is_nested(item) for item in node):
            for item in node:
                yield above | {str(i): [value] for i, value in enumerate(item)}
            return
        elif _is_nested(node):
            children = dict(enumerate(item for item in node if isinstance(item, dict | list)))
        else:
            yield above | {name: node}
            return
        if not children:
            yield above
        for field, child in children.items():
            if isinstance(node, list) and not _has_list(child):
                yield from self._walk(child, "", above)
            elif len(children) == 1 and not number(str(field)):
                yield from self._walk(child, field, above)
            else:
                column = name or "key"
                while column in above:
                    column += "2"
                self._branches.add(column)
                yield from self._walk(child, "", above | {column: field})

    def _rows(self, index: int) -> Iterator[NumberedRow]:
        start = 0
        for block in self._blocks:
            wanted = block.get(self._names[index])
            length = _length(block) if isinstance(wanted, list) else 1
            if isinstance(wanted, list) and len(wanted) < length:
                sizes = [f"{n!r} has {len(v)}" for n, v in block.items() if isinstance(v, list)]
                raise ValueError(f"{self.path}: the lists differ in length: {', '.join(sizes)}")
            columns = [_cells(block.get(name), length) for name in self._names]
            yield from enumerate(map(list, zip(*columns, strict=True)), start)
            start += length


def _load(path: Path) -> Any:
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(
            f"{path} is over JSON's limit of {_MAX_BYTES // 2**20} MiB; save it as CSV"
        )
    with open_text(path) as file:
        text = _uncommented(file.read())
    documents, end, decoder = [], 0, json.JSONDecoder()
    try:
        while start := re.compile(r"[^\s\x1a\0]").search(text, end):
            document, end = decoder.raw_decode(text, start.start())
            documents.append(document)
    except ValueError as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
    return documents[0] if len(documents) == 1 else documents


def _uncommented(text: str) -> str:
    return "\n".join(line if comment(line) is None else "" for line in text.split("\n"))


def _as_list(value: Any) -> Any:
    """pandas writes a column as ``{"0": 1.5, "1": 2.5}``."""
    numbered = isinstance(value, dict) and list(value) == list(map(str, range(len(value))))
    return list(value.values()) if numbered and not _is_nested(list(value.values())) else value


def _is_nested(value: Any) -> bool:
    if isinstance(value, list):
        return any(isinstance(item, dict | list) for item in value)
    return isinstance(value, dict)


def _has_list(value: Any) -> bool:
    if isinstance(value, dict):
        return any(map(_has_list, value.values()))
    return isinstance(value, list)


def _has_number(value: Any) -> bool:
    return any(number(str(item)) for item in (value if isinstance(value, list) else [value]))


def _length(block: _Block) -> int:
    return max((len(value) for value in block.values() if isinstance(value, list)), default=1)


def _cells(value: Any, length: int) -> list[str]:
    items = value if isinstance(value, list) else [value] * length
    if len(items) != length:
        return [""] * length
    return ["" if item is None else str(item) for item in items]
