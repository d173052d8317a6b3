"""Tasks, policy tables and weights, as the parts of a stored file. None holds a pickle."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from harq_gym import _storage
from harq_gym._types import Array
from harq_gym.baselines import make_task
from harq_gym.core.stored_task import stored_kwargs, task_body
from harq_gym.envs.feedback.protocol_file import FILE_NAME as PROTOCOL_FILE
from harq_gym.envs.feedback.table_policy import TablePolicy
from harq_gym.envs.feedback.task import CONTINUOUS, Task

_NEWEST_VERSION = 2
#: The keys of a document, of its task's keywords or of its settings, that version 1 lacks.
_SINCE_VERSION_2 = frozenset(
    {"third", "interrupted_at", "total_slots"}
    | {"protocol", "max_outage", "log_term", "estimation_noise", "code_deficit"}
)
#: The subfolder that holds a run until it is finished.
CHECKPOINT = "checkpoint"


def write_policy(table: object, path: Path, overwrite: bool) -> Path:
    """Store a `TablePolicy` with its task."""
    if not isinstance(table, TablePolicy) or not table.task.fits_table():
        raise ValueError(
            "only a policy on quantized observations, with a history of at most 1, can be exported"
        )
    _storage.refuse_existing(path, overwrite)
    body = {**task_body(table.task), **table_body(table)}
    _storage.write_document(path, "policy", _version(body), body, indent=None)
    return path


def read_policy(path: Path) -> TablePolicy:
    """The inverse of `write_policy`."""
    body = _storage.read_document(path, "policy", _NEWEST_VERSION)
    with well_formed(path):
        return table_from(body, task_from(body))


def write_run(
    folder: Path, body: dict[str, Any], weights: dict[str, Array], overwrite: bool
) -> Path:
    """Write the weights under a name of their own, and then ``run.json``, which points to them.

    A save that is cut short therefore leaves an earlier run in the folder whole.
    """
    if folder.is_file():
        raise FileExistsError(f"{folder} is a file, and a run needs a folder")
    if (folder / PROTOCOL_FILE).exists():
        raise FileExistsError(f"{folder} holds a saved protocol; choose another folder")
    _storage.refuse_existing(folder / "run.json", overwrite)
    buffer, version = io.BytesIO(), _version(body, weights)
    np.savez_compressed(buffer, format_version=version, **weights)  # type: ignore[arg-type]
    checksum = _storage.digest(buffer.getvalue())
    _storage.write_atomically(_weights_path(folder, checksum), buffer.getvalue())
    body = {**body, "weights_sha256": checksum}
    _storage.write_document(folder / "run.json", "run", version, body, indent=None)
    for stale in folder.glob(f"weights-{'[0-9a-f]' * 12}.npz"):
        if overwrite and stale != _weights_path(folder, checksum):
            stale.unlink()
    return folder


def read_run(folder: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    """The inverse of `write_run`."""
    body = _storage.read_document(folder / "run.json", "run", _NEWEST_VERSION)
    with well_formed(folder):
        path = _weights_path(folder, body["weights_sha256"])
        if not path.is_file() or _storage.digest(path.read_bytes()) != body["weights_sha256"]:
            raise ValueError(f"{path.name} is missing or does not match its checksum")
        with np.load(path, allow_pickle=False) as arrays:
            return body, {name: arrays[name] for name in arrays.files if name != "format_version"}


def _version(body: dict[str, Any], weights: dict[str, Array] | None = None) -> int:
    """The oldest format version that describes a document, so that most readers can open it."""
    kwargs = body["env_kwargs"]
    keys = {*body, *kwargs, *body.get("settings", ())}
    # On the continuous id, version 1 knows only Gaussian actors.
    new_actor = (
        weights and body["env_id"] == CONTINUOUS and not any("log_std" in name for name in weights)
    )
    return 2 if keys & _SINCE_VERSION_2 or isinstance(kwargs.get("bler"), dict) or new_actor else 1


def _weights_path(folder: Path, checksum: str) -> Path:
    return folder / f"weights-{checksum[:12]}.npz"


@contextmanager
def well_formed(path: Path) -> Iterator[None]:
    """Report a missing or wrong entry as damage to the file."""
    try:
        yield
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def task_from(body: dict[str, Any]) -> Task:
    """The inverse of `task_body`."""
    return make_task(body["env_id"], **stored_kwargs(body))


def table_body(policy: TablePolicy) -> dict[str, Any]:
    """A table and the edges of its bins as JSON values."""
    observer = policy.task.observer
    body = {
        "fading_edges": np.asarray(observer.fading_edges).tolist(),
        "info_edges": np.asarray(observer.info_edges).tolist(),
        "table": policy.table.tolist(),
        "alternative": None if policy.alternative is None else policy.alternative.tolist(),
        "share": policy.share,
    }
    if policy.third is not None:
        body |= {"third": policy.third.tolist(), "third_share": policy.third_share}
    return body


def table_from(body: dict[str, Any], task: Task) -> TablePolicy:
    """The inverse of `table_body`."""
    if not np.allclose(body["fading_edges"], np.asarray(task.observer.fading_edges), 1e-5, 0):
        raise ValueError("its fading_edges are not those of its task")
    third = {name: body[name] for name in ("third", "third_share") if name in body}
    return TablePolicy(task, body["table"], body["alternative"], body["share"], **third)
