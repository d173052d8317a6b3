"""Tasks, policy tables and weights, as the parts of a stored file. None holds a pickle."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from harq_gym import _storage
from harq_gym._types import Array
from harq_gym.agents.learning import learning
from harq_gym.core.lookup import UnknownIdError, find_task
from harq_gym.core.policy import TaskPolicy
from harq_gym.core.stored_task import NEWEST_VERSION, format_version, stored_kwargs
from harq_gym.core.task import BaseTask

#: The subfolder that holds a run until it is finished.
CHECKPOINT = "checkpoint"


def read_policy(path: Path) -> TaskPolicy:
    """The inverse of `TaskPolicy.export`."""
    body = _storage.read_document(path, "policy", NEWEST_VERSION)
    with well_formed(path):
        task = task_from(body)
        return learning(task).read_table(body, task)


def write_run(
    folder: Path, body: dict[str, Any], weights: dict[str, Array], overwrite: bool
) -> Path:
    """Write the weights under a name of their own, and then ``run.json``, which points to them.

    A save that is cut short therefore leaves an earlier run in the folder whole.
    """
    if folder.is_file():
        raise FileExistsError(f"{folder} is a file, and a run needs a folder")
    _storage.refuse_another_policy(folder / "run.json")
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
    body = _storage.read_document(folder / "run.json", "run", NEWEST_VERSION)
    with well_formed(folder):
        path = _weights_path(folder, body["weights_sha256"])
        if not path.is_file() or _storage.digest(path.read_bytes()) != body["weights_sha256"]:
            raise ValueError(f"{path.name} is missing or does not match its checksum")
        with np.load(path, allow_pickle=False) as arrays:
            return body, {name: arrays[name] for name in arrays.files if name != "format_version"}


def _version(body: dict[str, Any], weights: dict[str, Array]) -> int:
    # On the continuous id, version 1 knows only Gaussian actors.
    gaussian = any("log_std" in name for name in weights)
    new_actor = body["env_id"] == "HarqGym/PowerContinuous-v0" and not gaussian
    return max(format_version(body), 2 if new_actor else 1)


def _weights_path(folder: Path, checksum: str) -> Path:
    return folder / f"weights-{checksum[:12]}.npz"


@contextmanager
def well_formed(path: Path) -> Iterator[None]:
    """Report a missing or wrong entry as damage to the file."""
    try:
        yield
    except UnknownIdError as error:
        raise ValueError(f"{path} needs its environment, so register that first: {error}") from None
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def task_from(body: dict[str, Any]) -> BaseTask:
    """The inverse of `task_body`."""
    return find_task(body["env_id"], **stored_kwargs(body))
