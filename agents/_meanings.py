"""What a task's observations and actions mean, for the metadata of an exported policy."""

from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from harq_gym.core.task import BaseTask


class Meanings(NamedTuple):
    """JSON values.

    Attributes:
        entries: The name of each entry of the flattened observation.
        actions: A sentence under ``meaning``, and the values that it refers to.
    """

    entries: list[str]
    actions: dict[str, Any]


@singledispatch
def meanings(task: BaseTask) -> Meanings:
    """Of a user's task only the spaces are known. Each family registers its own names."""
    size = int(np.prod(task.observation_space().shape or ()))
    return Meanings(
        [f"entry{index}" for index in range(size)],
        {"meaning": "The environment's own action.", "space": str(task.action_space())},
    )
