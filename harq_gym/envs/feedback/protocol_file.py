"""A protocol with its receiver, as one JSON file that can be played without this package."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from harq_gym import _checks, _storage
from harq_gym._storage import PathLike
from harq_gym.core.stored_task import task_body
from harq_gym.envs.feedback.protocol import Description, Protocol, as_protocol
from harq_gym.envs.feedback.task import Task

FILE_NAME = "protocol.json"
_KIND, _VERSION = "protocol", 2
#: Version 2 added a `rule` and these keywords. A file with none of them is written as version 1.
_NEW_KEYWORDS = {"shared_state", "gain_db"}
_TABLES = ("powers", "rates", "restarts", "next_states")


def protocol_path(path: PathLike) -> Path:
    """The file that `path` stands for: itself, or the one in a run's folder."""
    path = Path(path)
    is_file = path.is_file() or (path.suffix.lower() == ".json" and not path.is_dir())
    return path if is_file else path / FILE_NAME


def write_protocol(
    path: PathLike,
    task: Task,
    receiver: Mapping[str, Any],
    record: Mapping[str, Any],
    overwrite: bool = False,
) -> Path:
    """Store a protocol, and return `path`.

    Args:
        path: A name that ends in ``.json``, or else a folder, which gets a ``protocol.json``.
        task: The link and the transmitter's tables.
        receiver: The receiver's rule, as JSON values.
        record: How the protocol was found, as JSON values.
        overwrite: Whether to replace a file that is there.
    """
    file = protocol_path(path)
    _storage.refuse_existing(file, overwrite)
    if file != Path(path):
        _storage.refuse_another_policy(file)
    body = {**task_body(task), "receiver": dict(receiver), "record": dict(record)}
    if task.protocol and task.protocol.rule:
        body["rule"] = task.protocol.rule._asdict()
    version = _VERSION if "rule" in body or _NEW_KEYWORDS & set(body["env_kwargs"]) else 1
    _storage.write_document(
        file, _KIND, version, {**body, "versions": _storage.versions()}, indent=None
    )
    return Path(path)


def holds_protocol(path: PathLike) -> bool:
    """Whether `path` is a file of `write_protocol`, or a folder with one and no learner's run."""
    path = Path(path)
    if path.is_dir():
        return (path / FILE_NAME).is_file() and not (path / "run.json").exists()
    try:
        return bool(_json_object(path).get("format") == f"harq-gym/{_KIND}")
    except (OSError, ValueError):
        return path.name == FILE_NAME


def read_protocol(path: PathLike) -> dict[str, Any]:
    """Return the `env_id`, `env_kwargs`, `receiver`, `record` and `versions` of a stored one."""
    return _storage.read_document(protocol_path(path), _KIND, _VERSION)


def protocol_of(body: Mapping[str, Any]) -> Protocol:
    """The transmitter in what `read_protocol` returned, with its rule if it has one."""
    protocol = as_protocol(body["env_kwargs"]["protocol"])
    if not (rule := body.get("rule")):
        return protocol
    values = tuple(map(float, rule["values"]))
    return replace(protocol, rule=Description(str(rule["text"]), str(rule["quantity"]), values))


def read_tables(path: PathLike) -> dict[str, Any]:
    """Return a transmitter's tables, for ``protocol=``.

    `path` is a stored protocol, or a JSON file that a user wrote with the four tables as keys.
    """
    if holds_protocol(path):
        return dict(read_protocol(path)["env_kwargs"]["protocol"])
    file = protocol_path(path)
    if not file.is_file():
        raise FileNotFoundError(f"there is no protocol at {path}")
    tables = _json_object(file)
    _checks.known_keys(f"key in {file}:", tables, _TABLES)
    if missing := [name for name in _TABLES if name not in tables]:
        raise ValueError(f"{file} lacks {', '.join(missing)}")
    return tables


def _json_object(file: Path) -> dict[str, Any]:
    try:
        content = json.loads(file.read_bytes(), object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{file} cannot be read as JSON: {error}") from None
    if not isinstance(content, dict):
        raise ValueError(f"{file} must hold a JSON object with the keys {', '.join(_TABLES)}")
    return content


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    keys = [key for key, _ in pairs]
    if len(set(keys)) < len(keys):
        raise ValueError(f"the key {max(keys, key=keys.count)!r} is given twice")
    return dict(pairs)
