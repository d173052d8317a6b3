"""A deep learner's calibrated policy as an ONNX graph, with metadata that says how to play it."""

import json
import re
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from harq_gym import _extras
from harq_gym.agents._meanings import meanings
from harq_gym.agents._onnx import write_onnx
from harq_gym.agents.learner import Learner, PowerBias
from harq_gym.core.own_task import OwnTask
from harq_gym.core.stored_task import task_body
from harq_gym.core.task import BaseTask

with _extras.needs("onnx", "Exporting to ONNX"):
    import torch
    from torch import Tensor, nn

    from harq_gym.agents._greedy import Greedy, NetworkLearner
    from harq_gym.agents._memory import Memory

FORMAT = "harq-gym/onnx-policy"
FORMAT_VERSION = 1
_INPUTS = {
    "observation": "The environment's own observations as float32. The first axis is the batch.",
    "state": "Zeros in an episode's first slot, and after that the last next_state.",
    "uniform": "Of shape (batch,): for each row, a new float32 draw that is uniform on [0, 1).",
}
#: The folders in a trace's path, which ends at its first option, or in an absolute path.
_FOLDERS = re.compile(r"(?<=trace:)((?!,\w+=).)*[/\\]|^([A-Za-z]:|~)?[/\\](.*[/\\])?")


class Calibrated(nn.Module):
    """From a task's observations to its actions, at the power bias that calibration found.

    With a `memory` it also takes a state, and returns the next one.
    """

    def __init__(
        self, task: BaseTask, greedy: Greedy, bias: PowerBias, memory: Memory | None = None
    ) -> None:
        super().__init__()
        self.rows = _Rows(task.observation_space()) if isinstance(task, OwnTask) else nn.Identity()
        self.memory = memory
        self.greedy = greedy
        self._bias = bias
        self._action_shape = task.action_shape

    def forward(
        self, observation: Tensor, state: Tensor | None = None, uniform: Tensor | None = None
    ) -> tuple[Tensor, ...]:
        rows = self.rows(observation)
        if self.memory is None:
            return (self._action(rows, uniform),)
        longer, next_state = self.memory(rows, state)
        return self._action(longer, uniform), next_state

    def _action(self, rows: Tensor, uniform: Tensor | None) -> Tensor:
        best = self.greedy.rank(rows)
        action = best(self._bias.amount)
        if uniform is not None:
            action = torch.where(uniform < self._bias.share, best(self._bias.other), action)
        return action.reshape(-1, *self._action_shape)


class _Rows(nn.Module):
    """`OwnTask.rows` of an array: flat, with each discrete entry as a one-hot vector."""

    def __init__(self, space: gym.Space[Any]) -> None:
        super().__init__()
        self._size = int(np.prod(space.shape or ()))
        self._entries: Tensor | None = None
        if isinstance(space, gym.spaces.Discrete | gym.spaces.MultiDiscrete):
            counts = np.ravel(space.n if isinstance(space, gym.spaces.Discrete) else space.nvec)
            firsts = np.ravel(space.start)
            values = [first + np.arange(n) for first, n in zip(firsts, counts, strict=True)]
            self._entries = torch.tensor(np.arange(self._size).repeat(counts))
            self._values = torch.tensor(np.concatenate(values), dtype=torch.float32)

    def forward(self, observation: Tensor) -> Tensor:
        flat = observation.reshape(-1, self._size)
        if self._entries is None:
            return flat
        return (flat.index_select(1, self._entries) == self._values).float()


def export_policy(
    task: BaseTask, algo: str, learner: Learner, bias: PowerBias, path: Path, overwrite: bool
) -> None:
    """Write the policy that `LearnerPolicy` plays. The task's observation must be an array."""
    assert isinstance(learner, NetworkLearner)
    inputs = {"observation": task.observation_space().shape or ()}
    outputs = ["action"]
    if learner.memory:
        inputs["state"] = (learner.memory.state_size,)
        outputs.append("next_state")
    if bias.share:
        inputs["uniform"] = ()
    entries, actions = meanings(task)
    body = task_body(task)
    metadata = {
        "format": FORMAT,
        "format_version": str(FORMAT_VERSION),
        "algo": algo,
        "env_id": body["env_id"],
        "env_kwargs": json.dumps(_without_folders(body["env_kwargs"])),
        "inputs": json.dumps({name: _INPUTS[name] for name in inputs}),
        "entries": json.dumps(entries),
        "actions": json.dumps(actions),
    }
    policy = Calibrated(task, learner.greedy, bias, learner.memory)
    write_onnx(policy, path, inputs, outputs, metadata, overwrite)


def _without_folders(value: Any) -> Any:
    """A JSON value in which each file is named without its folder."""
    if isinstance(value, dict):
        return {key: _without_folders(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_without_folders(each) for each in value]
    return _FOLDERS.sub("", value) if isinstance(value, str) else value
