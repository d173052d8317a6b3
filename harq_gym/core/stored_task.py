"""A task as it stands in a stored file."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from harq_gym.core.task import BaseTask
from harq_gym.phy.arrivals import Arrivals, ArrivalTrace, as_arrivals
from harq_gym.phy.fading import Process, Stream, as_process
from harq_gym.phy.fading.by_user import map_users

NAMESPACE = "HarqGym/"
NEWEST_VERSION = 3
#: The keys of a run or a policy, of its task's keywords or of its settings, that each version adds.
_ADDED_KEYS = {
    2: {"third", "interrupted_at", "total_slots"}
    | {"protocol", "max_outage", "log_term", "estimation_noise", "code_deficit"},
    3: {"gain_db", "shared_state"},
}


@dataclass(frozen=True)
class _AbsentFading(Process):
    """Stands for fading that a file only names, so that its policy still opens."""

    description: str

    def start(self, rng: np.random.Generator, links: int) -> Stream:
        raise ValueError(
            f"this policy's fading, {self.description}, is not at hand; pass it as fading"
        )


def task_body(task: BaseTask) -> dict[str, Any]:
    """A task as JSON values: its `env_id` and `env_kwargs`."""
    kwargs = task.kwargs()
    if "fading" in kwargs:
        kwargs["fading"] = map_users(_described, kwargs["fading"])
    for key, value in kwargs.items():
        try:
            json.dumps(value, allow_nan=False)
        except (TypeError, ValueError):
            raise ValueError(
                f"{key}={value!r:.60} cannot be stored, since it is no JSON value; give it to "
                "gym.register in kwargs, and leave it out of env_kwargs"
            ) from None
    return {"env_id": task.env_id, "env_kwargs": kwargs}


def _described(fading: object) -> object:
    if isinstance(fading, _AbsentFading):
        return fading.description
    if isinstance(fading, Process):
        return f"a {type(fading).__name__} made in Python"
    return fading


def stored_kwargs(body: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords that make the task of `task_body` again, even if its files are not at hand."""
    kwargs = dict(body["env_kwargs"])
    if not body["env_id"].startswith(NAMESPACE):  # A user's keywords mean what the user says.
        return kwargs
    kwargs["fading"] = map_users(_stored_fading, kwargs["fading"])
    if "arrivals" in kwargs:
        kwargs["arrivals"] = map_users(_stored_arrivals, kwargs["arrivals"])
    return kwargs


def _stored_fading(text: str) -> Process:
    try:
        return as_process(text)
    except (OSError, ValueError):
        return _AbsentFading(text)


def _stored_arrivals(text: str) -> Arrivals:
    try:
        return as_arrivals("arrivals", text)
    except (OSError, ValueError):
        if not str(text).startswith("trace:"):
            raise
        return ArrivalTrace(digest=text, spelling=text)


def format_version(body: Mapping[str, Any]) -> int:
    """The oldest version that describes a run or a policy, so that most readers can open it."""
    kwargs = body["env_kwargs"]
    keys = {*body, *kwargs, *body.get("settings", ())}
    if not body["env_id"].startswith(NAMESPACE):
        return 3
    versions = [version for version, added in _ADDED_KEYS.items() if keys & added]
    return max([*versions, 2 if isinstance(kwargs.get("bler"), dict) else 1])
