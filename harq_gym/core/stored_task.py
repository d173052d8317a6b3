"""A task as it stands in a stored file."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from harq_gym.envs.feedback.task import Task
from harq_gym.phy.fading import Process, Stream, as_process


@dataclass(frozen=True)
class _AbsentFading(Process):
    """Stands for fading that a file only names, so that its policy still opens."""

    description: str

    def start(self, rng: np.random.Generator, links: int) -> Stream:
        raise ValueError(
            f"this policy's fading, {self.description}, is not at hand; pass it as fading"
        )


def task_body(task: Task) -> dict[str, Any]:
    """A task as JSON values: its `env_id` and `env_kwargs`."""
    kwargs = task.kwargs()
    if isinstance(task.fading, _AbsentFading):
        kwargs["fading"] = task.fading.description
    elif not isinstance(kwargs["fading"], str):
        kwargs["fading"] = f"a {type(task.fading).__name__} made in Python"
    return {"env_id": task.env_id, "env_kwargs": kwargs}


def stored_kwargs(body: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords that make the task of `task_body` again, even if its fading is not at hand."""
    kwargs = body["env_kwargs"]
    try:
        fading = as_process(kwargs["fading"])
    except (OSError, ValueError):
        fading = _AbsentFading(kwargs["fading"])
    return {**kwargs, "fading": fading}
