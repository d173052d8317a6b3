"""From an id or an environment to its family and its task."""

from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import gymnasium as gym

from harq_gym import _checks
from harq_gym._user_modules import import_user_module
from harq_gym.core.own_task import OwnTask, attribute_of
from harq_gym.core.stored_task import NAMESPACE
from harq_gym.core.task import BaseTask

#: The paper's problem, which a sweep or a command plays unless it names another.
DEFAULT_ID = "HarqGym/Feedback-v0"
#: For each of the package's ids, where its family is. A family is imported on first use.
_FAMILY_PATHS: dict[str, str] = {}
#: For the id of each suite's task, the id and the keywords that it stands for.
_NAMED_TASKS: dict[str, tuple[str, dict[str, Any]]] = {}
#: An unknown id this like a registered one is a slip in that, and not a short form of ours.
_NEAR = 0.8


class UnknownIdError(ValueError):
    """An id that is not registered in this process."""


def add_family(path: str, env_ids: Iterable[str]) -> None:
    """Say that the `Family` at `path`, which is ``module:name``, makes the tasks of these ids."""
    _FAMILY_PATHS.update(dict.fromkeys(env_ids, path))


def add_named_task(name: str, env_id: str, keywords: Mapping[str, Any]) -> None:
    """Say that the id `name` stands for another of the package's with these keywords."""
    _NAMED_TASKS[name] = env_id, dict(keywords)


def task_id(env_id: str, keywords: Mapping[str, Any]) -> str | None:
    """The id that stands for ``gym.make(env_id, **keywords)``, if there is one."""
    named = (name for name, task in _NAMED_TASKS.items() if task == (env_id, keywords))
    return next(named, None) if keywords else env_id


def spelled_out(env_id: object, keywords: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """The full id and the keywords, with a named task's id replaced by what it stands for."""
    name = full_id(env_id)
    base, own = _NAMED_TASKS.get(name, (name, {}))
    return base, {**own, **keywords}


def native_ids() -> tuple[str, ...]:
    """The package's own ids, but for those that only name a suite's task."""
    return tuple(_FAMILY_PATHS)


def families() -> list[Any]:
    """The package's own families, the paper's first."""
    return [resolve_name(path) for path in dict.fromkeys(_FAMILY_PATHS.values())]


def native_id(env_id: object) -> str:
    """One of the package's ids, given with or without ``harq_gym:`` and ``HarqGym/``."""
    return _checks.choice("env_id", _in_namespace(env_id), (*native_ids(), *_NAMED_TASKS))


def full_id(env_id: object, folders: Sequence[Path] = ()) -> str:
    """One of the package's ids in full, or a user's once its module has registered it.

    The module of ``module:id`` may be in `folders` or in the working folder.
    """
    for native in (*native_ids(), *_NAMED_TASKS):
        if native.lower() == _in_namespace(env_id).lower():
            return native
    module, _, name = str(env_id).rpartition(":")
    if module:
        import_user_module(module, folders, named_by="env_id", error_class=UnknownIdError)
    if name not in gym.registry:
        near = get_close_matches(name, gym.registry, cutoff=_NEAR)
        meant = name if near else _in_namespace(env_id)
        raise UnknownIdError(
            f"env_id must be one of {', '.join(map(repr, native_ids()))}, or a registered "
            f"environment, which module:id imports; got {env_id!r}."
            + _checks.suggestion(meant, gym.registry)
        )
    return str(env_id)


def family_of(env_id: object) -> Any:
    """The `Family` of any registered id."""
    return resolve_name(_FAMILY_PATHS.get(spelled_out(env_id, {})[0], OwnTask.family_path))


def find_task(env_id: object, /, **keywords: Any) -> BaseTask:
    """The task of ``gym.make(env_id, **keywords)``."""
    env_id, keywords = spelled_out(env_id, keywords)
    task: BaseTask = family_of(env_id).make_task(env_id, **keywords)
    return task


def task_of(env: Any) -> Any:
    """Return the task under any stack of Gymnasium or Stable-Baselines3 wrappers."""
    task = attribute_of(env, "task")
    return task if isinstance(task, BaseTask) else OwnTask.of(env)


def _in_namespace(env_id: object) -> str:
    name = str(env_id).removeprefix("harq_gym:")
    return name if "/" in name else NAMESPACE + name
