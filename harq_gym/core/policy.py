"""What a policy is."""

from __future__ import annotations

from pathlib import Path
from typing import Any, Protocol

import numpy as np

from harq_gym import _storage
from harq_gym._storage import PathLike
from harq_gym._types import Array
from harq_gym.core.stored_task import format_version, task_body
from harq_gym.core.task import BaseTask

NO_TABLE = (
    "only a policy on quantized observations, with a history of at most 1, can be exported as a "
    "JSON table"
)
NO_NETWORK = (
    "only a deep learner's agent or run can be exported to ONNX; a table, a protocol or a rule is "
    "exported to a .json file"
)


def is_onnx(path: PathLike) -> bool:
    """Whether a file's name asks for an ONNX graph."""
    return Path(path).suffix.lower() == ".onnx"


class Policy(Protocol):
    """Anything with the `predict` of Stable-Baselines3."""

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, Any]:
        """Return the actions for one observation or a batch, and a recurrent state or None.

        An observation of shape (entries,) gives one action, and (links, entries) gives one for each
        link. A level has shape (), and a continuous action has shape (1,).
        """


class TaskPolicy:
    """A policy that knows the task it plays. Subclasses supply `act`."""

    #: A `harq_gym.core.task.BaseTask`, of the type that the policy's family has.
    task: Any

    @property
    def env_id(self) -> str:
        """The id to pass to ``gym.make``."""
        return str(self.task.env_id)

    @property
    def env_kwargs(self) -> dict[str, Any]:
        """The keywords to pass to ``gym.make``."""
        return dict(self.task.kwargs())

    def seed(self, seed: int) -> None:
        """Restart the generator of a policy that mixes two rules."""
        self._rng = np.random.default_rng([seed, 0x7AB1E])

    def _mix(self, actions: Array, alternatives: Array, share: float) -> Array:
        return np.where(self._rng.random(len(actions)) < share, alternatives, actions)

    def act(self, rows: Array) -> Array:
        """Return one action, a level or a number, for each row of observations."""
        raise NotImplementedError

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, Any]:
        """Return the actions, with the shapes of `Policy.predict`. Only the observation is read."""
        actions = self.act(self.task.rows(observation))
        return actions.reshape((*self.task.batch_shape(observation), *self.task.action_shape)), None

    def transferred(self, task: BaseTask) -> Policy:
        """The same policy for another task, on which its family has found that it has a meaning."""
        if task.observation_space() != self.task.observation_space():
            raise ValueError(f"the policy does not fit this task: it observes {self.task}")
        if task.action_space() != self.task.action_space():
            raise ValueError(f"the policy does not fit this task: its actions are for {self.task}")
        return self

    def table_body(self) -> dict[str, Any]:
        """The policy as a table of actions, in JSON values."""
        raise ValueError(NO_TABLE)

    def export(self, path: PathLike, overwrite: bool = False) -> Path:
        """Store the policy alone as one JSON file, for `harq_gym.agents.load`."""
        if is_onnx(path):
            raise ValueError(NO_NETWORK)
        body = {**task_body(self.task), **self.table_body()}
        _storage.refuse_existing(Path(path), overwrite)
        _storage.write_document(Path(path), "policy", format_version(body), body, indent=None)
        return Path(path)
