"""Open and store runs, policy tables and protocols."""

from pathlib import Path
from typing import Any

from harq_gym._storage import PathLike
from harq_gym.agents import _documents
from harq_gym.agents._documents import CHECKPOINT
from harq_gym.agents.agent import Agent
from harq_gym.agents.learner import Tilt
from harq_gym.agents.learning import learning
from harq_gym.core.budget import BudgetController
from harq_gym.core.lookup import families
from harq_gym.core.policy import NO_TABLE, TaskPolicy
from harq_gym.core.stored_task import task_body

__all__ = ["CHECKPOINT", "export", "load", "save_run", "task_body"]


def load(path: PathLike) -> Any:
    """Open a learner's run, an exported table, or what `tune` or `discover` saved.

    A run's folder that holds no finished run gives its checkpoint. A run on your own environment
    needs that to be registered. If it was trained as ``module:id``, this imports the module.

    Returns:
        An `Agent`, or else the `TaskPolicy` that was saved.
    """
    path = Path(path)
    for family in families():
        if policy := family.load(path):
            return policy
    if (path / CHECKPOINT).is_dir() and not (path / "run.json").exists():
        path = path / CHECKPOINT
    if path.is_dir() or path.name == "run.json":
        return _load_run(path if path.is_dir() else path.parent)
    return _documents.read_policy(path)


def export(policy: object, path: PathLike, overwrite: bool = False) -> Path:
    """Store a policy as one JSON file that can be played without torch or this package.

    An agent, a solution or a `TablePolicy` becomes a table of actions. A result of `tune` or
    `discover` becomes its protocol and receiver.
    """
    inner = getattr(policy, "policy", policy)
    if not isinstance(inner, TaskPolicy):
        raise ValueError(NO_TABLE)
    write = getattr(inner, "save", inner.export)  # A tuned scheme has a file of its own.
    return Path(write(path, overwrite))


def save_run(agent: Agent, folder: Path, overwrite: bool) -> Path:
    """The same as `Agent.save`."""
    return agent.save(folder, overwrite)


def _load_run(folder: Path) -> Agent:
    body, weights = _documents.read_run(folder)
    with _documents.well_formed(folder):
        task = _documents.task_from(body)
        return Agent(
            task=task,
            algo=body["algo"],
            training_seed=body["seed"],
            settings=body["settings"],
            controller=BudgetController.from_state(body["controller"]),
            curve=body["curve"],
            calibration_slots=body["calibration_slots"],
            weights=weights,
            tilt=Tilt(**body["tilt"]),
            table=body["policy"] and learning(task).read_table(body["policy"], task),
            versions=body["versions"],
            interrupted_at=body.get("interrupted_at"),
            folder=folder,
        )
