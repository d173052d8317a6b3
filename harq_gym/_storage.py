"""Stored files: written atomically, and marked with their kind, format version and checksum."""

import hashlib
import json
import os
import platform
import uuid
from importlib import metadata
from pathlib import Path
from typing import Any

from harq_gym._version import __version__

PathLike = str | os.PathLike[str]


class NewerFormatError(ValueError):
    """A file from a later release, which may well be sound."""


_POLICY_FILES = {
    "run.json": "a learner's run",
    "protocol.json": "a saved protocol",
    "rule.json": "a saved rule",
}


def digest(content: Any) -> str:
    """The SHA-256 of bytes, or of a JSON value whatever its key order."""
    data = content if isinstance(content, bytes) else json.dumps(content, sort_keys=True).encode()
    return hashlib.sha256(data).hexdigest()


def refuse_another_policy(file: Path) -> None:
    """A folder holds one kind of policy, so that `load` knows which is meant."""
    for name, kind in _POLICY_FILES.items():
        if name != file.name and (file.parent / name).exists():
            raise FileExistsError(f"{file.parent} holds {kind}; choose another folder")


def refuse_existing(path: Path, overwrite: bool) -> None:
    """Protect what is at `path`. An empty folder counts as nothing."""
    if not overwrite and path.exists() and not (path.is_dir() and not any(path.iterdir())):
        raise FileExistsError(f"{path} already exists; choose another path, or ask to overwrite it")


def write_atomically(path: Path, data: bytes) -> None:
    """Leave either the old file or the whole new one, whenever the process is stopped."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_document(
    path: Path, kind: str, version: int, body: dict[str, Any], indent: int | None = 1
) -> None:
    """Store `body` as JSON."""
    write_atomically(path, document_bytes(kind, version, body, indent))


def document_bytes(kind: str, version: int, body: dict[str, Any], indent: int | None = 1) -> bytes:
    """The content of a stored file."""
    body = json.loads(json.dumps(body, allow_nan=False))
    document = {
        "format": f"harq-gym/{kind}",
        "format_version": version,
        "sha256": digest(body),
        **body,
    }
    return json.dumps(document, indent=indent).encode() + b"\n"


def read_document(path: Path, kind: str, version: int) -> dict[str, Any]:
    """Return the body of a stored file, or say why it cannot be trusted."""
    try:
        document = json.loads(path.read_bytes())
    except FileNotFoundError:
        raise FileNotFoundError(f"there is no {kind} at {path}") from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged, or is not a harq-gym {kind}: {error}") from None
    if not isinstance(document, dict) or document.pop("format", None) != f"harq-gym/{kind}":
        raise ValueError(f"{path} is not a harq-gym {kind}")
    found = document.pop("format_version", None)
    if type(found) is not int or found < 1:
        raise ValueError(f"{path} is damaged: its format_version is {found!r}")
    if found > version:
        raise NewerFormatError(
            f"{path} has format version {found}, which is newer than this release reads "
            f"({version}); upgrade harq-gym"
        )
    if document.pop("sha256", None) != digest(document):
        raise ValueError(f"{path} is damaged or was edited: its checksum does not match")
    return document


def versions() -> dict[str, str]:
    """The versions of Python and of the installed packages that results depend on."""
    found = {"python": platform.python_version(), "harq-gym": __version__}
    for name in ("gymnasium", "numpy", "scipy", "stable-baselines3", "torch"):
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return found
