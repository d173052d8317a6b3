"""Runs and policy tables as files. Neither holds a pickle."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from harq_gym import _storage
from harq_gym._storage import PathLike
from harq_gym.agents._calibration import Tilt
from harq_gym.agents.agent import Agent
from harq_gym.baselines import make_task
from harq_gym.budget import BudgetController
from harq_gym.fading import Process, Stream, as_process
from harq_gym.policy import TablePolicy
from harq_gym.task import Task

_RUN_VERSION = _POLICY_VERSION = 1
_RECORDED = ("algo", "settings", "curve", "calibration_slots", "versions")


def load(path: PathLike) -> Agent | TablePolicy:
    """Open a run's folder as an `Agent`, or an exported JSON file as a `TablePolicy`."""
    path = Path(path)
    if path.is_dir() or path.name == "run.json":
        return _load_run(path if path.is_dir() else path.parent)
    body = _storage.read_document(path, "policy", _POLICY_VERSION)
    with _well_formed(path):
        return _table_from(body, _task_from(body))


def export(policy: object, path: PathLike, overwrite: bool = False) -> Path:
    """Store an agent, a solution or a `TablePolicy` as a JSON table that loads without torch."""
    table, path = getattr(policy, "policy", policy), Path(path)
    if not isinstance(table, TablePolicy) or not table.task.fits_table():
        raise ValueError(
            "only a policy on quantized observations, with a history of at most 1, can be exported"
        )
    _storage.refuse_existing(path, overwrite)
    body = {**task_body(table.task), **_table_body(table)}
    _storage.write_document(path, "policy", _POLICY_VERSION, body, indent=None)
    return path


def save_run(agent: Agent, folder: Path, overwrite: bool) -> Path:
    """Write the weights under a name of their own, and then ``run.json``, which points to them.

    A save that is cut short therefore leaves an earlier run in the folder whole.
    """
    if folder.is_file():
        raise FileExistsError(f"{folder} is a file, and a run needs a folder")
    _storage.refuse_existing(folder / "run.json", overwrite)
    buffer = io.BytesIO()
    np.savez_compressed(buffer, format_version=_RUN_VERSION, **agent.weights)  # type: ignore[arg-type]
    checksum = _storage.digest(buffer.getvalue())
    _storage.write_atomically(_weights_path(folder, checksum), buffer.getvalue())
    body = {
        **task_body(agent.task),
        **{name: getattr(agent, name) for name in _RECORDED},
        "seed": agent.training_seed,
        "controller": agent.controller.state(),
        "tilt": agent.tilt._asdict(),
        "weights_sha256": checksum,
        "policy": agent.table and _table_body(agent.table),
    }
    _storage.write_document(folder / "run.json", "run", _RUN_VERSION, body, indent=None)
    for stale in folder.glob(f"weights-{'[0-9a-f]' * 12}.npz"):
        if overwrite and stale != _weights_path(folder, checksum):
            stale.unlink()
    return folder


def _weights_path(folder: Path, checksum: str) -> Path:
    return folder / f"weights-{checksum[:12]}.npz"


def _load_run(folder: Path) -> Agent:
    body = _storage.read_document(folder / "run.json", "run", _RUN_VERSION)
    with _well_formed(folder):
        path = _weights_path(folder, body["weights_sha256"])
        if not path.is_file() or _storage.digest(path.read_bytes()) != body["weights_sha256"]:
            raise ValueError(f"{path.name} is missing or does not match its checksum")
        with np.load(path, allow_pickle=False) as arrays:
            weights = {name: arrays[name] for name in arrays.files if name != "format_version"}
        task = _task_from(body)
        return Agent(
            task=task,
            training_seed=body["seed"],
            controller=BudgetController.from_state(body["controller"]),
            weights=weights,
            tilt=Tilt(**body["tilt"]),
            table=body["policy"] and _table_from(body["policy"], task),
            **{name: body[name] for name in _RECORDED},
        )


@contextmanager
def _well_formed(path: Path) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


@dataclass(frozen=True)
class _AbsentFading(Process):
    """Stands for fading that a file only names, so that its policy still opens."""

    description: str

    def start(self, rng: np.random.Generator, links: int) -> Stream:
        raise ValueError(
            f"this policy's fading, {self.description}, is not at hand; pass it as fading"
        )


def task_body(task: Task) -> dict[str, Any]:
    """A task as JSON values."""
    kwargs = task.kwargs()
    if isinstance(task.fading, _AbsentFading):
        kwargs["fading"] = task.fading.description
    elif not isinstance(kwargs["fading"], str):
        kwargs["fading"] = f"a {type(task.fading).__name__} made in Python"
    return {"env_id": task.env_id, "env_kwargs": kwargs}


def _task_from(body: dict[str, Any]) -> Task:
    kwargs = body["env_kwargs"]
    try:
        fading = as_process(kwargs["fading"])
    except (OSError, ValueError):
        fading = _AbsentFading(kwargs["fading"])
    return make_task(body["env_id"], **{**kwargs, "fading": fading})


def _table_body(policy: TablePolicy) -> dict[str, Any]:
    observer = policy.task.observer
    return {
        "fading_edges": np.asarray(observer.fading_edges).tolist(),
        "info_edges": np.asarray(observer.info_edges).tolist(),
        "table": policy.table.tolist(),
        "alternative": None if policy.alternative is None else policy.alternative.tolist(),
        "share": policy.share,
    }


def _table_from(body: dict[str, Any], task: Task) -> TablePolicy:
    if not np.allclose(body["fading_edges"], np.asarray(task.observer.fading_edges), 1e-5, 0):
        raise ValueError("its fading_edges are not those of its task")
    return TablePolicy(task, body["table"], body["alternative"], body["share"])
