"""The files of a stored run: ``run.json`` and the weights. Neither holds a pickle."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from harq_gym import _storage
from harq_gym._types import Array
from harq_gym.agents.settings import PPO_LAGRANGIAN, PPO_MEMORY
from harq_gym.core.stored_task import format_version

RUN_FILE = "run.json"
#: The subfolder that holds a run until it is finished.
CHECKPOINT = "checkpoint"
NEWEST_VERSION = 5
#: The versions that added a learner.
_LEARNER_VERSIONS = {PPO_LAGRANGIAN: 4, PPO_MEMORY: 5}


def write_run(
    folder: Path, body: dict[str, Any], weights: dict[str, Array], overwrite: bool
) -> Path:
    """Write the weights under a name of their own, and then ``run.json``, which points to them.

    A save that is cut short therefore leaves an earlier run in the folder whole.
    """
    if folder.is_file():
        raise FileExistsError(f"{folder} is a file, and a run needs a folder")
    _storage.refuse_another_policy(folder / RUN_FILE)
    _storage.refuse_existing(folder / RUN_FILE, overwrite)
    buffer = io.BytesIO()
    version = _version(body, weights)
    np.savez_compressed(buffer, format_version=version, **weights)  # type: ignore[arg-type]
    checksum = _storage.digest(buffer.getvalue())
    _storage.write_atomically(_weights_path(folder, checksum), buffer.getvalue())
    body = {**body, "weights_sha256": checksum}
    _storage.write_document(folder / RUN_FILE, "run", version, body, indent=None)
    for stale in folder.glob(f"weights-{'[0-9a-f]' * 12}.npz"):
        if overwrite and stale != _weights_path(folder, checksum):
            stale.unlink()
    return folder


def read_weights(folder: Path, checksum: str) -> dict[str, Array]:
    """The weights to which a run's ``weights_sha256`` points."""
    path = _weights_path(folder, checksum)
    if not path.is_file() or _storage.digest(path.read_bytes()) != checksum:
        raise ValueError(f"{path.name} is missing or does not match its checksum")
    with np.load(path, allow_pickle=False) as arrays:
        return {name: arrays[name] for name in arrays.files if name != "format_version"}


def _version(body: dict[str, Any], weights: dict[str, Array]) -> int:
    if body["algo"] in _LEARNER_VERSIONS:
        return _LEARNER_VERSIONS[body["algo"]]
    # On the continuous id, version 1 knows only Gaussian actors.
    gaussian = any("log_std" in name for name in weights)
    new_actor = body["env_id"] == "HarqGym/PowerContinuous-v0" and not gaussian
    return max(format_version(body), 2 if new_actor else 1)


def _weights_path(folder: Path, checksum: str) -> Path:
    return folder / f"weights-{checksum[:12]}.npz"
