"""What ``harq-gym ranges`` plays: the links, and the policies that meet on each."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from harq_gym import _checks
from harq_gym._ranges import Range, any_range, ends
from harq_gym._types import Floats
from harq_gym.agents import ALGORITHMS
from harq_gym.baselines.downlink.rules import RULES
from harq_gym.benchmark._sweeps.algorithms import Algorithm
from harq_gym.benchmark.downlink.comparison import USUAL_BLER, USUAL_STEPS_DB
from harq_gym.benchmark.downlink.range_jobs import Fitting
from harq_gym.benchmark.recipes import LEAST_SLOTS, checked_effort
from harq_gym.envs.downlink.ids import LINK_ADAPTATION, SCHEDULER
from harq_gym.envs.downlink.keywords import make_task
from harq_gym.envs.downlink.task import DownlinkTask
from harq_gym.phy.fading import Jakes


class _Defaults(NamedTuple):
    ranges: Mapping[str, str]
    dopplers: int
    schemes: tuple[str, ...]
    evaluation_slots: int


_DEFAULTS = {
    LINK_ADAPTATION: _Defaults(
        ranges={"gain_db": "-15..10", "fading": "jakes:0.003..0.1"},
        dopplers=4,
        schemes=("fixed-mcs", "inner-loop", "olla", "thompson", "cqi-predictor"),
        evaluation_slots=1_000_000,
    ),
    SCHEDULER: _Defaults(
        ranges={"fading": "jakes:0.002..0.1"},
        dopplers=5,
        schemes=("m-lwdf-predictor", "max-weight"),
        evaluation_slots=400_000,
    ),
}
#: The scheduler's own range has these points, among which is the id's default.
_SCHEDULER_DOPPLERS = {Range(0.002, 0.1): [0.003, 0.01, 0.025, 0.05, 0.1]}
_GAINS = 4
_OTHER_FADING = "rician:3"
_EXTRA_CQI_DELAY = 4
_ONE_POINT_LEARNER = "ppo"
_MOST_SEEDS = 100


class Role(StrEnum):
    """Why a policy is in the tables."""

    LEARNER = "trained on the range"
    ONE_POINT = "trained at one point"
    RANGE_RULE = "tuned on the range"
    USUAL = "as usually set"
    POINT_RULE = "tuned on the link"


class Player(NamedTuple):
    """A policy, under the name that the tables give it."""

    name: str
    role: Role
    fitting: Fitting


@dataclass(frozen=True, eq=False)
class Link:
    """Where policies are scored, and the `rules` that are tuned there.

    Attributes:
        doppler: None unless the link is a point of the range.
        snr_db: The mean SNR of such a point. None if its users differ in gain.
    """

    name: str
    task: DownlinkTask
    rules: Sequence[Player]
    doppler: float | None = None
    snr_db: float | None = None


@dataclass(frozen=True)
class Choices:
    """The command's options. None stands for a default."""

    algo: str
    slots: int | None
    point_slots: int | None
    seeds: int
    schemes: Sequence[str] | None
    traces: Sequence[str]
    effort: float
    seed: int
    evaluation_slots: int | None
    out: Path


class Plan:
    """Making one checks everything, and does no other work.

    Attributes:
        keywords: Those of the range.
        frozen: The policies that play every link, the slowest to make first.
        points, outside: The links within the range, and beyond it.
    """

    def __init__(self, env_id: str, keywords: Mapping[str, Any], choices: Choices) -> None:
        self.env_id = _checks.choice("the id", env_id, _DEFAULTS)
        self.out = choices.out
        self._defaults = _DEFAULTS[env_id]
        self.keywords = {**self._defaults.ranges, **keywords}
        self.task = make_task(env_id, **self.keywords)
        self.is_about_loss = env_id == SCHEDULER
        self._gain_db, self._doppler = self._axes()
        if self.is_about_loss and not self.task.queued:
            raise ValueError(f"the score on {env_id} is its loss, so it needs arrivals of packets")

        self.effort = checked_effort(choices.effort)
        self.seed = _checks.integer("seed", choices.seed, 0)
        slots = choices.evaluation_slots
        slots = self._defaults.evaluation_slots if slots is None else slots
        self.evaluation_slots = _checks.integer("evaluation_slots", slots, LEAST_SLOTS)
        self._schemes = self._checked_schemes(choices.schemes)

        self.points = self._points()
        self.outside = self._outside(choices.traces)
        self.frozen = [
            *self._learners(choices),
            *self._rules(self.task, Role.RANGE_RULE),
            *self._usual_ollas(),
        ]

    @property
    def links(self) -> list[Link]:
        return [*self.points, *self.outside]

    def _axes(self) -> tuple[float | Range | None, float | Range]:
        """The gain that all users share, if there is one, and the Doppler."""
        task = self.task
        if not isinstance(task.fading, Jakes):
            raise ValueError("the Doppler is the figure's axis, so fading must be jakes:LOW..HIGH")
        is_shared = len(set(task.gain_db)) == 1
        if any_range(*task.load or ()) or (any_range(*task.gain_db) and not is_shared):
            raise ValueError("only the Doppler, and a gain_db that all users share, may be ranges")
        return task.gain_db[0] if is_shared else None, task.fading.doppler

    def _checked_schemes(self, names: Sequence[str] | None) -> list[str]:
        if names:
            return list(dict.fromkeys(_checks.choice("scheme", name, RULES) for name in names))
        fitting = [name for name in self._defaults.schemes if not RULES[name].why_not(self.task)]
        if not fitting:
            raise ValueError("none of the id's rules can play this task; name one with --scheme")
        return fitting

    def _points(self) -> list[Link]:
        dopplers = _spread(self._doppler, self._defaults.dopplers, np.geomspace)
        if self.env_id == SCHEDULER and isinstance(self._doppler, Range):
            dopplers = _SCHEDULER_DOPPLERS.get(self._doppler, dopplers)
        if self._gain_db is None:
            return [self._point(doppler, None) for doppler in dopplers]
        gains = _spread(self._gain_db, _GAINS, np.linspace)
        return [self._point(doppler, gain_db) for gain_db in gains for doppler in dopplers]

    def _point(self, doppler: float, gain_db: float | None) -> Link:
        changes: dict[str, Any] = {"fading": f"jakes:{doppler}"}
        snr_db = None
        if gain_db is not None:
            changes["gain_db"] = gain_db
            snr_db = self.task.snr_db + gain_db
        task = make_task(self.env_id, **self.keywords | changes)
        return Link(_spelled(changes), task, self._rules(task, Role.POINT_RULE), doppler, snr_db)

    def _default_point(self, **changes: Any) -> DownlinkTask:
        """The task with the id's default in place of each range."""
        axes = {"gain_db": self._gain_db, "fading": self._doppler}
        fixed = {key: value for key, value in self.keywords.items() if not any_range(axes.get(key))}
        return make_task(self.env_id, **fixed | changes)

    def _outside(self, traces: Sequence[str]) -> list[Link]:
        changes: list[dict[str, Any]] = [{"fading": _OTHER_FADING}]
        if self.task.cqi == "nr":
            changes.append({"cqi_delay": (self.task.cqi_delay or 0) + _EXTRA_CQI_DELAY})
        for trace in dict.fromkeys(traces):
            if not trace.startswith("trace:"):
                raise ValueError(f"--trace is written trace:PATH; got {trace!r}")
            changes.append({"fading": trace})
        tasks = {_spelled(change): self._default_point(**change) for change in changes}
        return [
            Link(name, task, self._rules(task, Role.POINT_RULE)) for name, task in tasks.items()
        ]

    def _learners(self, choices: Choices) -> list[Player]:
        algo = _checks.choice("algo", choices.algo, ALGORITHMS)
        seeds = _checks.integer("seeds", choices.seeds, 1, _MOST_SEEDS)
        given = {} if choices.slots is None else {"slots": choices.slots}
        players = [
            Player(algo, Role.LEARNER, self._fitting(algo, given, self.task, seed))
            for seed in range(self.seed, self.seed + seeds)
        ]
        given = {} if choices.point_slots is None else {"slots": choices.point_slots}
        fitting = self._fitting(_ONE_POINT_LEARNER, given, self._default_point(), self.seed)
        return [*players, Player(f"{_ONE_POINT_LEARNER}-one-point", Role.ONE_POINT, fitting)]

    def _rules(self, task: DownlinkTask, role: Role) -> list[Player]:
        given = {"effort": self.effort}
        return [
            Player(name, role, self._fitting(name, given, task, self.seed))
            for name in self._schemes
        ]

    def _usual_ollas(self) -> list[Player]:
        if self.env_id != LINK_ADAPTATION or RULES["olla"].why_not(self.task):
            return []
        players = []
        for step_db in USUAL_STEPS_DB:
            given = {"target_bler": USUAL_BLER, "step_db": step_db, "effort": self.effort}
            fitting = self._fitting("olla", given, self.task, self.seed)
            players.append(Player(f"olla at {USUAL_BLER:.0%}, {step_db:g} dB", Role.USUAL, fitting))
        return players

    def _fitting(
        self, name: str, given: Mapping[str, Any], task: DownlinkTask, seed: int
    ) -> Fitting:
        algorithm = Algorithm.named(name, given, []).fitted(task, {}, None)
        return Fitting(algorithm, task, seed, self.out.absolute())


def _spread(value: float | Range, count: int, spacing: Callable[..., Floats]) -> list[float]:
    """Points from end to end. They are rounded, so that every machine gives a job the same key."""
    return sorted({float(f"{point:.6g}") for point in spacing(*ends(value), count)})


def _spelled(changes: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={value}" for key, value in changes.items())
