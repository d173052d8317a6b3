"""Open and store runs, policy tables, protocols and rules."""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from harq_gym import _storage
from harq_gym._storage import PathLike
from harq_gym.agents import _run_files
from harq_gym.agents._run_files import CHECKPOINT, RUN_FILE
from harq_gym.agents.agent import Agent
from harq_gym.agents.learner import PowerBias
from harq_gym.agents.learning import learning
from harq_gym.baselines.downlink.storage import load_rule
from harq_gym.baselines.feedback.standard import load_protocol
from harq_gym.core.budget import BudgetController
from harq_gym.core.lookup import UnknownIdError, find_task
from harq_gym.core.policy import NO_NETWORK, NO_TABLE, TaskPolicy, is_onnx
from harq_gym.core.stored_task import NEWEST_VERSION, stored_kwargs, task_body
from harq_gym.core.task import BaseTask

__all__ = ["CHECKPOINT", "export", "load", "save_run", "task_body"]

RUN = "harq-gym/run"
TABLE = "harq-gym/policy"
PROTOCOL = "harq-gym/protocol"
RULE = "harq-gym/rule"
#: What a folder may hold, and in which format. Of several, the first is the one that is opened.
_FOLDER_FILES = {RUN_FILE: RUN, "protocol.json": PROTOCOL, "rule.json": RULE}
_FORMAT_ENTRY = re.compile(rb'"format":\s*"(harq-gym/[\w-]+)"')


def load(path: PathLike) -> Any:
    """Open a learner's run, an exported table, or what `tune` or `discover` saved.

    A run's folder that holds no finished run gives its checkpoint. A run on your own environment
    needs that to be registered. If it was trained as ``module:id``, this imports the module.

    Returns:
        An `Agent`, or else the `TaskPolicy` that was saved.
    """
    file = policy_file(Path(path))
    named = stored_format(file)
    if is_onnx(file) and not named:
        raise ValueError(f"{file} is for an ONNX runtime; give the run that it was exported from")
    # If the file names no format, the reader that its name suggests says what is wrong with it.
    found = named or _FOLDER_FILES.get(file.name, TABLE)
    if found not in _READERS:
        raise ValueError(f"{file} is not a harq-gym policy: its format is {found}")
    return _READERS[found](file)


def export(policy: object, path: PathLike, overwrite: bool = False) -> Path:
    """Store a policy as one file that can be played without torch or this package.

    If `path` ends in ``.onnx``, a deep learner's agent becomes an ONNX graph. Otherwise the file is
    JSON. An agent, a solution or a `TablePolicy` becomes a table of actions. A result of `tune` or
    `discover` becomes its protocol and receiver.
    """
    if isinstance(policy, Agent):
        return policy.export(path, overwrite)
    if is_onnx(path):
        raise ValueError(NO_NETWORK)
    inner = getattr(policy, "policy", policy)
    if not isinstance(inner, TaskPolicy):
        raise ValueError(NO_TABLE)
    write = getattr(inner, "save", inner.export)  # A tuned scheme has a file of its own.
    return Path(write(path, overwrite))


def save_run(agent: Agent, folder: Path, overwrite: bool) -> Path:
    """The same as `Agent.save`."""
    return agent.save(folder, overwrite)


def policy_file(path: Path) -> Path:
    """The file that `load` reads: `path` itself, or the policy's file in that folder."""
    if not path.is_dir():
        return path
    for name in _FOLDER_FILES:
        if (path / name).is_file():
            return path / name
    if (path / CHECKPOINT).is_dir():
        return path / CHECKPOINT / RUN_FILE
    return path / RUN_FILE


def stored_format(file: Path) -> str | None:
    """The ``format`` that a file of this package names, even if it was cut short. Else None."""
    if not file.is_file():
        return None
    content = file.read_bytes()
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        entry = _FORMAT_ENTRY.search(content)
        return entry[1].decode() if entry else None
    found = document.get("format") if isinstance(document, dict) else None
    return found if isinstance(found, str) and found.startswith("harq-gym/") else None


def _load_run(file: Path) -> Agent:
    body = _storage.read_document(file, "run", _run_files.NEWEST_VERSION)
    folder = file.parent
    with _well_formed(folder):
        weights = _run_files.read_weights(folder, body["weights_sha256"])
        task = _stored_task(body)
        return Agent(
            task=task,
            algo=body["algo"],
            training_seed=body["seed"],
            settings=body["settings"],
            controller=BudgetController.from_state(body["controller"]),
            curve=body["curve"],
            calibration_slots=body["calibration_slots"],
            weights=weights,
            tilt=PowerBias(**body["tilt"]),
            table=body["policy"] and learning(task).read_table(body["policy"], task),
            versions=body["versions"],
            interrupted_at=body.get("interrupted_at"),
            folder=folder,
        )


def _load_table(file: Path) -> TaskPolicy:
    body = _storage.read_document(file, "policy", NEWEST_VERSION)
    with _well_formed(file):
        task = _stored_task(body)
        return learning(task).read_table(body, task)


def _load_rule(file: Path) -> TaskPolicy:
    rule = load_rule(file)
    if rule is None:
        raise FileNotFoundError(f"there is no rule at {file}")
    return rule


_READERS: dict[str, Callable[[Path], TaskPolicy]] = {
    RUN: _load_run,
    TABLE: _load_table,
    PROTOCOL: load_protocol,
    RULE: _load_rule,
}


def _stored_task(body: Mapping[str, Any]) -> BaseTask:
    """The inverse of `task_body`."""
    return find_task(body["env_id"], **stored_kwargs(body))


@contextmanager
def _well_formed(path: Path) -> Iterator[None]:
    """Report a missing or wrong entry as damage to the file."""
    try:
        yield
    except UnknownIdError as error:
        raise ValueError(f"{path} needs its environment, so register that first: {error}") from None
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
