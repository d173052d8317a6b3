"""What the downlink's rules share. Each decides one of user, rate and power in its own way."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from harq_gym import _checks, _storage
from harq_gym._storage import PathLike
from harq_gym._types import Array, Floats, Ints
from harq_gym.baselines.downlink import _classes, _coverage, _rule_checks
from harq_gym.baselines.search import Parameter, Values
from harq_gym.core.policy import NO_NETWORK, TaskPolicy, is_onnx
from harq_gym.core.stored_task import task_body
from harq_gym.core.task import BaseTask
from harq_gym.envs.downlink.ids import DEADLINE, LINK_ADAPTATION, SCHEDULER
from harq_gym.envs.downlink.observation import Reading
from harq_gym.envs.downlink.task import DownlinkTask
from harq_gym.phy.nr import CQI_BLER

#: What a rule remembers: arrays of shape (links, users), by name. It is `predict`'s ``state``.
Memory = dict[str, Floats]
FILE_NAME = "rule.json"
FILE_KIND = "rule"
FILE_VERSION = 1
#: The file of a user's own rule also names its class.
OWN_FILE_VERSION = 2
#: The module of a script or a notebook, and that of a script in a process that it has spawned.
MAIN_MODULES = ("__main__", "__mp_main__")
#: Every subclass of `Rule` that this process has defined, the latest last.
DEFINED: list[type[Rule]] = []

MOST_MARGIN_DB = 30.0
MARGIN = Parameter("margin_db", "dB", 0.0, -MOST_MARGIN_DB, MOST_MARGIN_DB, step=2.0)
#: A CQI stands for exactly the SNR that some MCS needs, and rounding must not rule that one out.
_ROUNDING = 1 + 1e-9


class Rule(TaskPolicy):
    """A rule of the downlink, with its parameters. It reads the observation alone.

    A subclass lists its parameters in `tunable`, and overrides `priority`, `mcs` or `power`. What
    it leaves open is decided as in the built-in rules of its kind, and is tuned too:

    - Users take turns. In a mixed cell, each class has a weight on its turns.
    - A scheduler sends at the inner loop's rate, less ``margin_db``. Any other rule has one
      ``mcs``.
    - Every block has one ``power``.

    Attributes:
        name: What tables and files call it. The default is the name of its class.
        home: The id on which it is tuned if none is given. The default is the id that is about
            its decision.
        searched: For some parameters, the part of the range within which tuning stays.
        special_cases: Values of some parameters with which it is a simpler rule. Tuning tries
            each, so that it does not end below that rule.
        settling_slots: How long its memory takes to forget its start. Tuning waits longer if the
            tuned rule needs it.
        coverage_reports: A user is out of coverage if this many latest CQIs all say that no block
            would decode. Such users go last and take turns, whatever their `priority`. With 0,
            no user is.
        parameters: By name. In a search, each is a column with a value for each link.
        record: How it was tuned: the ``seed``, the ``effort``, the parameters that were ``held``,
            and the ``score`` on the last links of the search. Use `evaluate` for a figure.
    """

    name: ClassVar[str]
    home: ClassVar[str]
    searched: ClassVar[Mapping[str, tuple[float, float]]] = {}
    special_cases: ClassVar[Sequence[Values]] = ()
    settling_slots: ClassVar[int] = 0
    coverage_reports: ClassVar[int] = 0
    task: DownlinkTask

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        own = vars(cls)
        if "name" not in own:
            cls.name = cls.__name__
        # A scheduler that extends a rule for one user needs more users than that rule's home has.
        if "home" not in own and ("priority" in own or not hasattr(cls, "home")):
            cls.home = cls._default_home()
        DEFINED.append(cls)

    def __init__(self, task: DownlinkTask, parameters: Values, record: Values | None = None):
        self.task = task
        self.parameters = dict(parameters)
        self.record = dict(record or {})
        self._levels, self._level_actions = np.unique(task.powers, return_index=True)
        self.seed(0)

    @classmethod
    def decides(cls, decision: str) -> bool:
        """Whether it overrides ``"priority"``, ``"mcs"`` or ``"power"``."""
        return getattr(cls, decision) is not getattr(Rule, decision)

    @classmethod
    def is_built_in(cls) -> bool:
        """Whether it comes with the package. A user's subclass of such a rule does not."""
        return cls.__module__.startswith(f"{__package__}.rules.")

    @classmethod
    def _default_home(cls) -> str:
        if cls.decides("priority"):
            return SCHEDULER
        if cls.decides("power") and not cls.decides("mcs"):
            return DEADLINE
        return LINK_ADAPTATION

    # What a rule declares

    @classmethod
    def why_not(cls, task: DownlinkTask) -> str | None:
        """Why the rule has no meaning on `task`, or None if it has."""
        return None

    @classmethod
    def tunable(cls, task: DownlinkTask) -> list[Parameter]:
        """Its parameters on `task`. It may leave out those of the decisions that it inherits."""
        return [*cls.rate_parameters(task), *cls.power_parameters(task)]

    @classmethod
    def class_parameters(cls, task: DownlinkTask) -> list[Parameter]:
        """Those behind `class_weights`. They are tuned beside `tunable`, in a mixed cell only."""
        return [] if cls.decides("priority") else _classes.weight_parameters(task)

    @classmethod
    def rate_parameters(cls, task: DownlinkTask) -> list[Parameter]:
        """Those that `mcs` reads."""
        if cls.decides("mcs") or len(task.rates) == 1:
            return []
        return [MARGIN] if cls.decides("priority") else one_mcs(task)

    @classmethod
    def power_parameters(cls, task: DownlinkTask) -> list[Parameter]:
        """Those that `power` reads."""
        return [] if cls.decides("power") else one_power(task)

    @classmethod
    def all_parameters(cls, task: DownlinkTask) -> list[Parameter]:
        """What is tuned: `tunable`, and those of the inherited decisions that it leaves out."""
        if not isinstance(inspect.getattr_static(cls, "tunable"), classmethod | staticmethod):
            raise ValueError(f"{cls.name}.tunable must be a @classmethod, which takes the task")
        declared = _rule_checks.declared(cls.name, cls.tunable(task))
        by_name = {each.name: each for each in declared}
        if "power" in by_name and not cls.decides("power"):
            _rule_checks.constant_power(cls.name, by_name["power"], task.powers)

        inherited = [*cls.power_parameters(task), *cls.class_parameters(task)]
        has_one_mcs = "mcs" in by_name and not cls.decides("mcs")
        if not has_one_mcs:
            inherited = [*cls.rate_parameters(task), *inherited]
        left_out = [each for each in inherited if each.name not in by_name]
        return declared + _rule_checks.declared(cls.name, left_out)

    @classmethod
    def searched_on(cls, task: DownlinkTask) -> Mapping[str, tuple[float, float]]:
        """`searched`, for a rule whose useful ranges depend on the task."""
        return cls.searched

    def first_memory(self) -> dict[str, float]:
        """What it remembers of each user when an episode begins."""
        return {"unserved_slots": 0.0} if self.task.users > 1 else {}

    @classmethod
    def checked(cls, task: DownlinkTask, given: Values) -> dict[str, float]:
        """Refuse a task on which the rule has no meaning, or parameters that it lacks there."""
        if reason := cls.why_not(task):
            raise ValueError(f"{cls.name} has no meaning on this task: {reason}")
        tunable = {each.name: each for each in cls.all_parameters(task)}
        _checks.known_keys(f"{cls.name} parameter", given, tunable)
        return {name: each.checked(given[name]) for name, each in tunable.items() if name in given}

    @classmethod
    def whole(cls, task: DownlinkTask, given: Values, record: Values) -> Rule:
        """The rule with `checked` parameters, of which none may be missing."""
        values = cls.checked(task, given)
        if missing := [each.name for each in cls.all_parameters(task) if each.name not in values]:
            raise ValueError(f"on this task {cls.name} also needs {', '.join(missing)}")
        return cls(task, values, record)

    def transferred(self, task: BaseTask) -> Rule:
        assert isinstance(task, DownlinkTask)
        return self.whole(task, self.parameters, self.record)

    # What a rule decides. Each returns values that broadcast to (links, users).

    def priority(self, seen: Reading, memory: Memory) -> Array:
        """Of the users with something to send, the one with the highest is served."""
        # This slot counts too, so that a high weight can have two turns in a row.
        return np.asarray((memory["unserved_slots"] + 1) * self.class_weights - 1)

    def mcs(self, seen: Reading, memory: Memory) -> Ints:
        """The index of a new block's rate."""
        if "mcs" in self.parameters or len(self.task.rates) == 1:
            return np.asarray(self.parameters.get("mcs", 0))
        return self.supported(seen, seen.snr / from_db(self.parameters.get("margin_db", 0)))

    def power(self, seen: Reading, mcs: Ints) -> Floats:
        """The linear power. The nearest of the task's is sent."""
        return self.constant_power

    # What a decision may use

    @property
    def constant_power(self) -> Floats:
        """The parameter ``power``, or else the task's power above 0 that is nearest the budget."""
        return np.asarray(self.parameters.get("power", self._usual_power))

    @property
    def class_weights(self) -> Any:
        """The weight of each user's class. It is 1 where the rule has no `class_parameters`."""
        return _classes.by_user(self.task, self.parameters, "weight", default=1.0)

    @property
    def _class_margins(self) -> Floats:
        return from_db(_classes.by_user(self.task, self.parameters, "margin_db", default=0.0))

    @cached_property
    def _usual_power(self) -> float:
        return min(set(self.task.powers) - {0}, key=lambda level: abs(level - self.task.budget))

    def nearest_level(self, power: Floats) -> Ints:
        """The place of the nearest power among the task's, in rising order."""
        return np.searchsorted((self._levels[1:] + self._levels[:-1]) / 2, power)

    def supported(self, seen: Reading, snr: Floats) -> Ints:
        """The MCS for a channel that gives `snr` at the budget's power.

        That is the highest whose first attempt fails at most 10% of the time. Where a lower one
        empties the queue, it is the lowest such. A class's extra margin is taken off first.
        """
        _rule_checks.snr(self.name, snr, seen.ready)
        ladder, thresholds = self._ladder
        received = snr * (self.constant_power / self.task.budget * _ROUNDING / self._class_margins)
        rung = np.searchsorted(thresholds[1:], received, side="right")
        if not self.task.queued:
            return ladder[rung]
        packets = self.task.block_packets[..., ladder]
        if packets.ndim == 1:
            return ladder[np.minimum(rung, np.searchsorted(packets, seen.queue))]
        emptying = np.transpose(list(map(np.searchsorted, packets, seen.queue.T)))
        return np.asarray(ladder[np.maximum(np.minimum(rung, emptying), self._lowest_rungs)])

    @cached_property
    def _lowest_rungs(self) -> Ints:
        """For each user, the first place on the ladder that holds one of their packets."""
        ladder, _ = self._ladder
        return np.asarray((self.task.traffic.block_packets[:, ladder] > 0).argmax(axis=1))

    @cached_property
    def _ladder(self) -> tuple[Ints, Floats]:
        """The MCSs by rising rate, and the SNR from which each is supported.

        It leaves out one that holds no packet, or needs more SNR than a higher rate does.
        """
        ladder = np.argsort(self.task.rates)
        ladder = ladder[self.task.traffic.block_packets[:, ladder].any(axis=0)]
        thresholds = self.task.error_model.thresholds(CQI_BLER)[ladder]
        useful = thresholds <= np.minimum.accumulate(thresholds[::-1])[::-1]
        return ladder[useful], thresholds[useful]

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
        mcs = _rule_checks.mcs(self.name, self.mcs(seen, memory), seen.ready, len(self.task.rates))
        power = _rule_checks.power(self.name, self.power(seen, mcs), seen.ready)
        level = self._level_actions[self.nearest_level(power)]
        actions = np.broadcast_to(self.task.action(np.arange(users), mcs, level), (links, users))
        served = np.zeros(links, dtype=int)
        if users > 1:
            served = self._served(seen, memory, power)
        if "unserved_slots" in memory:
            others = np.arange(users) != served[:, None]
            memory["unserved_slots"] = (memory["unserved_slots"] + 1) * others
        chosen = actions[np.arange(links), served]
        return chosen.reshape(self.task.batch_shape(observation)), memory or None

    def _served(self, seen: Reading, memory: Memory, power: Floats) -> Ints:
        priority = _rule_checks.priority(self.name, self.priority(seen, memory), seen.ready)
        if not self.coverage_reports:
            return np.asarray(priority.argmax(axis=1))
        gain = _coverage.best_gain(self.task, seen, self.coverage_reports)
        covered = seen.ready & (gain * power >= self._least_snrs)
        best = np.where(covered, priority, -np.inf).argmax(axis=1)
        next_in_turn = np.where(seen.ready, memory["unserved_slots"], -np.inf).argmax(axis=1)
        return np.asarray(np.where(covered.any(axis=1), best, next_in_turn))

    @cached_property
    def _least_snrs(self) -> Floats:
        return _coverage.least_snrs(self.task)

    def _recall(self, state: Any, episode_start: Any, shape: tuple[int, int]) -> Memory:
        first = self.first_memory()
        takes_turns = self.coverage_reports or not self.decides("priority")
        if takes_turns:
            first = Rule.first_memory(self) | first
        if state is None or not first:
            return {name: np.full(shape, value, float) for name, value in first.items()}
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
        was_searched = "score" in self.record
        effort = f", tuned with effort {self.record['effort']:g}" if was_searched else ""
        return f"<{self} on {self.task}{effort}>"

    def save(self, path: PathLike, overwrite: bool = False) -> Path:
        """Store it in a folder or a ``.json`` file, which `harq_gym.agents.load` opens."""
        file = Path(path) if Path(path).suffix == ".json" else Path(path, FILE_NAME)
        body = {"scheme": self.name, "parameters": self.parameters, **task_body(self.task)}
        body |= {"record": self.record, "versions": _storage.versions()}
        version = FILE_VERSION
        if not self.is_built_in():
            body["class"] = _whereabouts(type(self))
            version = OWN_FILE_VERSION
        _storage.refuse_existing(file, overwrite)
        if file != Path(path):
            _storage.refuse_another_policy(file)
        _storage.write_document(file, FILE_KIND, version, body)
        return file

    def export(self, path: PathLike, overwrite: bool = False) -> Path:
        """The same as `save`."""
        if is_onnx(path):
            raise ValueError(NO_NETWORK)
        return self.save(path, overwrite)


def one_mcs(task: DownlinkTask) -> list[Parameter]:
    """The parameter ``mcs``, if `task` offers a choice of rate."""
    rates = np.array(task.rates)
    capacity = np.log2(1 + task.budget * task.mean_gains.mean())
    start = np.where(task.traffic.block_packets.all(axis=0), abs(rates - capacity), np.inf).argmin()
    mcs = Parameter("mcs", "an index into rates", int(start), 0, len(rates) - 1, integer=True)
    return [mcs] if len(rates) > 1 else []


def one_power(task: DownlinkTask) -> list[Parameter]:
    """The parameter ``power``, if `task` offers a choice of power."""
    levels = sorted(set(task.powers) - {0})
    start = float(np.clip(task.budget, levels[0], levels[-1]))
    power = Parameter("power", "linear", start, levels[0], levels[-1], step=0.5, log=True)
    return [power] if len(levels) > 1 else []


def _whereabouts(kind: type[Rule]) -> dict[str, str | None]:
    """Where a class was defined: its module, and the script's file if that is what it was."""
    script = None
    if kind.__module__ in MAIN_MODULES:
        script = getattr(sys.modules.get(kind.__module__), "__file__", None)
    return {
        "module": kind.__module__,
        "name": kind.__qualname__,
        "script": script and Path(script).name,
    }


def from_db(decibels: Any) -> Floats:
    """A ratio of powers, from its value in dB."""
    return np.asarray(np.exp(decibels * np.log(10) / 10))
