"""What the downlink's rules share. Each decides one of user, rate and power in its own way."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from harq_gym import _checks, _storage
from harq_gym._storage import PathLike
from harq_gym._types import Array, Floats, Ints
from harq_gym.baselines.search import Parameter, Values
from harq_gym.core.policy import TaskPolicy
from harq_gym.core.stored_task import task_body
from harq_gym.core.task import BaseTask
from harq_gym.envs.downlink.observation import Reading
from harq_gym.envs.downlink.task import DownlinkTask

#: What a rule remembers: arrays of shape (links, users), by name. It is `predict`'s ``state``.
Memory = dict[str, Floats]
FILE_NAME, FILE_KIND, FILE_VERSION = "rule.json", "rule", 1


class Rule(TaskPolicy):
    """A textbook rule, with its parameters. It reads the observation alone.

    Unless a rule says otherwise, users take turns, and every block has one rate and one power.
    Those are the parameters ``mcs`` and ``power``, on a task that offers a choice of them.

    Attributes:
        name: What `harq_gym.baselines.tune` calls it.
        home: The id on which it is tuned if none is given.
        searched: For some parameters, the part of the range within which tuning stays.
        settling_slots: How long its memory takes to forget its start.
        parameters: By name. In a search, each is a column with a value for each link.
        record: How it was tuned: the ``seed``, the ``effort``, the parameters that were ``held``,
            and the ``score`` on the last links of the search. Use `evaluate` for a figure.
    """

    name: ClassVar[str]
    home: ClassVar[str]
    searched: ClassVar[Mapping[str, tuple[float, float]]] = {}
    settling_slots: ClassVar[int] = 0
    task: DownlinkTask

    def __init__(self, task: DownlinkTask, parameters: Values, record: Values | None = None):
        self.task, self.parameters, self.record = task, dict(parameters), dict(record or {})
        self._levels, self._level_actions = np.unique(task.powers, return_index=True)
        self.seed(0)

    # What a rule declares

    @classmethod
    def why_not(cls, task: DownlinkTask) -> str | None:
        """Why the rule has no meaning on `task`, or None if it has."""
        return None

    @classmethod
    def tunable(cls, task: DownlinkTask) -> list[Parameter]:
        """Its parameters on `task`."""
        return [*cls.rate_parameters(task), *cls.power_parameters(task)]

    @classmethod
    def rate_parameters(cls, task: DownlinkTask) -> list[Parameter]:
        rates = np.array(task.rates)
        capacity = np.log2(1 + task.budget * task.mean_gains.mean())
        start = np.where(task.block_packets > 0, abs(rates - capacity), np.inf).argmin()
        mcs = Parameter("mcs", "an index into rates", int(start), 0, len(rates) - 1, integer=True)
        return [mcs] if len(rates) > 1 else []

    @classmethod
    def power_parameters(cls, task: DownlinkTask) -> list[Parameter]:
        levels = sorted(set(task.powers) - {0})
        start = float(np.clip(task.budget, levels[0], levels[-1]))
        power = Parameter("power", "linear", start, levels[0], levels[-1], step=0.5, log=True)
        return [power] if len(levels) > 1 else []

    def first_memory(self) -> dict[str, float]:
        """What it remembers of each user when an episode begins."""
        return {"unserved_slots": 0.0} if self.task.users > 1 else {}

    @classmethod
    def checked(cls, task: DownlinkTask, given: Values) -> dict[str, float]:
        """Refuse a task on which the rule has no meaning, or parameters that it lacks there."""
        if reason := cls.why_not(task):
            raise ValueError(f"{cls.name} has no meaning on this task: {reason}")
        tunable = {each.name: each for each in cls.tunable(task)}
        _checks.known_keys(f"{cls.name} parameter", given, tunable)
        return {name: each.checked(given[name]) for name, each in tunable.items() if name in given}

    @classmethod
    def whole(cls, task: DownlinkTask, given: Values, record: Values) -> Rule:
        """The rule with `checked` parameters, of which none may be missing."""
        values = cls.checked(task, given)
        if missing := [each.name for each in cls.tunable(task) if each.name not in values]:
            raise ValueError(f"on this task {cls.name} also needs {', '.join(missing)}")
        return cls(task, values, record)

    def transferred(self, task: BaseTask) -> Rule:
        assert isinstance(task, DownlinkTask)
        return self.whole(task, self.parameters, self.record)

    # What a rule decides. Each returns values that broadcast to (links, users).

    def priority(self, seen: Reading, memory: Memory) -> Array:
        """Of the users with something to send, the one with the highest is served."""
        return memory["unserved_slots"]

    def mcs(self, seen: Reading, memory: Memory) -> Ints:
        """The index of a new block's rate."""
        return np.asarray(self.parameters.get("mcs", 0))

    def power(self, seen: Reading, mcs: Ints) -> Floats:
        """The linear power. The nearest of the task's is sent."""
        return self.constant_power

    @property
    def constant_power(self) -> Floats:
        """The parameter ``power``, or the task's only power above 0."""
        return np.asarray(self.parameters.get("power", self._levels[-1]))

    def nearest_level(self, power: Floats) -> Ints:
        """The place of the nearest power among the task's, in rising order."""
        return np.searchsorted((self._levels[1:] + self._levels[:-1]) / 2, power)

    # Playing

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, Any]:
        """Return the actions for one observation or a batch, and the rule's memory.

        Pass that back as `state` in the next slot, or the rule begins afresh. It also does so on
        the links where `episode_start` is true. A rule with no memory returns None.
        """
        seen = self.task.observer.read(observation)
        links, users = seen.ready.shape
        memory = self._recall(state, episode_start, (links, users))
        mcs = self.mcs(seen, memory)
        power = self._level_actions[self.nearest_level(self.power(seen, mcs))]
        actions = np.broadcast_to(self.task.action(np.arange(users), mcs, power), (links, users))
        served = np.zeros(links, dtype=int)
        if users > 1:
            served = np.where(seen.ready, self.priority(seen, memory), -np.inf).argmax(axis=1)
        if "unserved_slots" in memory:
            others = np.arange(users) != served[:, None]
            memory["unserved_slots"] = (memory["unserved_slots"] + 1) * others
        chosen = actions[np.arange(links), served]
        return chosen.reshape(self.task.batch_shape(observation)), memory or None

    def _recall(self, state: Any, episode_start: Any, shape: tuple[int, int]) -> Memory:
        first = self.first_memory()
        if state is None or not first:
            return {name: np.full(shape, value) for name, value in first.items()}
        if not isinstance(state, dict) or any(np.shape(state.get(k, ())) != shape for k in first):
            raise ValueError(
                f"state must be None, or what this rule's predict returned for {shape[0]} links"
            )
        if episode_start is None or not np.any(episode_start):
            return dict(state)
        starts = np.reshape(episode_start, (-1, 1))
        return {name: np.where(starts, value, state[name]) for name, value in first.items()}

    # Showing and storing

    def __str__(self) -> str:
        values = ", ".join(f"{name}={value:.4g}" for name, value in self.parameters.items())
        return f"{self.name}({values})"

    def __repr__(self) -> str:
        return f"<{self} on {self.task}>"

    def save(self, path: PathLike, overwrite: bool = False) -> Path:
        """Store it in a folder or a ``.json`` file, which `harq_gym.agents.load` opens."""
        file = Path(path) if Path(path).suffix == ".json" else Path(path, FILE_NAME)
        body = {"scheme": self.name, "parameters": self.parameters, **task_body(self.task)}
        body |= {"record": self.record, "versions": _storage.versions()}
        _storage.refuse_existing(file, overwrite)
        if file != Path(path):
            _storage.refuse_another_policy(file)
        _storage.write_document(file, FILE_KIND, FILE_VERSION, body)
        return file

    export = save


def from_db(decibels: Any) -> Floats:
    """A ratio of powers, from its value in dB."""
    return np.asarray(np.exp(decibels * np.log(10) / 10))
