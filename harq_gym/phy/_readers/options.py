"""The options of both readers: their checks, and their form as text."""

import json
import os
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from harq_gym import _checks

#: For each column, by name or index, the value or values that a row must have.
Where = Mapping[str, Any] | Mapping[int, Any]

ANY = "*"
OPTION = re.compile(r",\s*(\w+)\s*=")
_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|", "space": " "}
_HEADERS = {"true": True, "yes": True, "false": False, "no": False, "none": False}


class Reading(NamedTuple):
    """Which rows to keep, and what not to guess."""

    where: dict[str | int, list[float | str]]
    delimiter: str | None
    header: bool | int | None

    @classmethod
    def checked(cls, where: object, delimiter: object, header: object) -> "Reading":
        return cls(_checked_where(where), _checked_delimiter(delimiter), _checked_header(header))


def _checked_delimiter(value: object) -> str | None:
    """Return the character that `value` is or names."""
    mark = {**_DELIMITERS, r"\t": "\t"}.get(value.lower(), value) if isinstance(value, str) else ""
    if value is not None and not re.fullmatch(r'[^\d"\r\n.+-]', mark):
        raise ValueError(
            "delimiter must be one character that no number holds, or one of "
            f"{', '.join(_DELIMITERS)}; got {value!r:.60}"
        )
    return mark or None


def _checked_header(value: object) -> bool | int | None:
    if value is None or isinstance(value, bool | np.bool_):
        return None if value is None else bool(value)
    return _checks.integer("header, unless True or False,", value, 0, 100_000)


def checked_values(name: str, given: object) -> list[float | str]:
    """Return one value, or several, as a list of plain numbers and texts."""
    one = isinstance(given, str | bytes | Mapping)
    items = list(given) if isinstance(given, Iterable) and not one else [given]
    values: list[Any] = [item.item() if isinstance(item, np.generic) else item for item in items]
    if not all(isinstance(value, int | float | str) for value in values):
        raise ValueError(f"{name} must be a number, a text or a list of them; got {given!r:.60}")
    return values


def _checked_where(where: object) -> dict[str | int, list[float | str]]:
    if where is not None and not isinstance(where, Mapping):
        raise ValueError(f"where must be a dict such as {{'rnti': 7}}; got {where!r:.60}")
    return {
        column: checked_values(f"where[{column!r}]", values)
        for column, values in (where or {}).items()
    }


def to_text(path: str | os.PathLike[str], options: Mapping[str, Any]) -> str:
    """Write an absolute path and the checked options that are set, as `parse` reads them."""
    words = [os.path.realpath(os.path.expanduser(path))]
    names = {mark: name for name, mark in _DELIMITERS.items()}
    for name, value in options.items():
        if isinstance(value, dict | list | bool):
            # An escaped "=" cannot be taken for the start of the next option.
            value = json.dumps(value, separators=(",", ":")).replace("=", r"\u003d")
        if value is not None:
            words.append(f"{name}={names.get(value, value) if name == 'delimiter' else value}")
    return ",".join(words)


def parse(what: str, text: str, accepted: Collection[str]) -> tuple[str, dict[str, Any]]:
    """Split ``PATH,KEY=VALUE,...`` after the longest path that exists, or before the first key."""
    ends = [match.start() for match in OPTION.finditer(text)] + [len(text)]
    paths = [(path, end) for end in ends[::-1] for path in (text[:end], text[:end].strip())]
    path, end = next((p for p in paths if os.path.isfile(os.path.expanduser(p[0]))), paths[-1])
    pieces = OPTION.split(text[end:])
    options: dict[str, Any] = {}
    for name, written in zip(map(str.lower, pieces[1::2]), pieces[2::2], strict=True):
        _checks.known_keys(f"{what} option", [name], accepted)
        value = written.strip()
        if name == "where":
            for column, values in _parse_where(value).items():
                options.setdefault(name, {}).setdefault(_index_or_name(column), []).extend(values)
        elif name == "missing":
            options.setdefault(name, []).extend(_parse_missing(value))
        elif name in options:
            raise ValueError(f"{what} {text!r} gives an option twice")
        elif name == "delimiter":
            options[name] = value or written
        elif name == "header":
            options[name] = _HEADERS.get(value.lower(), _index_or_name(value))
        else:
            options[name] = _index_or_name(value)
    return path, options


def _index_or_name(text: str | int) -> str | int:
    return int(text) if isinstance(text, str) and text.isdecimal() else text


def _parse_where(text: str) -> dict[str | int, list[float | str]]:
    if text.startswith("{"):
        return _checked_where(_json("where", text))
    if match := re.fullmatch(r"(.+?)\s*[:=]\s*(.+)", text):
        return {match[1]: [match[2]]}
    raise ValueError(f"where is spelled where=NAME:VALUE, once for each value; got {text!r:.60}")


def _parse_missing(text: str) -> list[float | str]:
    if text.startswith("["):
        return checked_values("missing", _json("missing", text))
    return [word.strip() for word in re.split("[,;:]", text)]


def _json(name: str, text: str) -> object:
    try:
        return json.loads(text.replace("'", '"') if '"' not in text else text)
    except (ValueError, RecursionError):
        raise ValueError(f"{name}={text:.60} is not valid JSON") from None
