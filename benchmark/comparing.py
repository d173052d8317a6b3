"""A comparison is a sweep with one seed: on one task, each row is the job of one algorithm."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from harq_gym import _checks
from harq_gym.baselines.solving import solving
from harq_gym.benchmark import _comparison_table
from harq_gym.benchmark._printing import cell
from harq_gym.benchmark._sweeps.algorithms import Algorithm
from harq_gym.benchmark._sweeps.cases import Case, Compared
from harq_gym.benchmark._sweeps.jobs import Job
from harq_gym.benchmark._sweeps.own_envs import OwnEnv
from harq_gym.benchmark.judging import judging
from harq_gym.benchmark.recipes import LEAST_SLOTS, TUNED, checked_effort
from harq_gym.benchmark.rows import Row
from harq_gym.core.lookup import find_task
from harq_gym.core.playing import playing
from harq_gym.core.stored_task import NAMESPACE
from harq_gym.core.task import BaseTask
from harq_gym.phy.fading.by_user import split_traces

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The share of a trace that is for learning and tuning. The rest is for scores.
FITTED_SHARE = 0.7
#: Names that `compare` was released with, and keeps.
_RELEASED_NAMES = {
    "threshold": "tuned-threshold",
    "discovered": "discover",
    "discovered-adaptive": "discover-adaptive",
}
#: By default a comparison counts this many times the slots that `evaluate` does.
_MORE_THAN_A_SCORE = 4
#: The rivals on a task whose family names none, of which those that can play it do.
_SIMPLE_RULES = ("constant", "myopic", "paper", "memoryless", "predictor")
_LONGEST_VALUE = 40
_VERSION = 1


@dataclass(frozen=True)
class Options:
    """The arguments of `compare` that are not the link's, checked."""

    algo: Algorithm | None
    schemes: tuple[Algorithm, ...]
    effort: float
    seed: int
    slots: int | None
    evaluation_slots: int

    @classmethod
    def checked(
        cls,
        *,
        algo: object,
        schemes: Any,
        effort: float,
        seed: int,
        slots: int | None,
        evaluation_slots: int,
    ) -> Options:
        """`schemes` may be one name, and `algo` may be None for a figure that has no learner."""
        names = [schemes] if isinstance(schemes, str | type) else schemes
        by_name = {each.name: each for each in (_algorithm(name, "scheme") for name in names)}
        return cls(
            algo=None if algo is None else _algorithm(algo, "algo"),
            schemes=tuple(by_name.values()),
            effort=checked_effort(effort),
            seed=_checks.integer("seed", seed, 0),
            slots=slots,
            evaluation_slots=_checks.integer("evaluation_slots", evaluation_slots, LEAST_SLOTS),
        )


class Entry(NamedTuple):
    """A row that has no scores yet, and the job that will give them. With no job, it has a note."""

    row: Row
    job: Job | None


class Comparison:
    """What is set side by side on ``gym.make(env_id, **keywords)``. A family may add to it.

    Making one checks the link, and does no other work.

    Attributes:
        settings: The link as ``compare.json`` keeps it, and as `print_rows` and `figure` get it.
        case: The task on which policies are made, and how they are scored.
    """

    def __init__(self, env_id: str, keywords: Mapping[str, Any]) -> None:
        self.settings = dict(keywords)
        task = find_task(env_id, **keywords)
        fitted, held_out = split_traces(task.kwargs(spelled=False).get("fading"), FITTED_SHARE)
        if held_out:
            task = find_task(env_id, **{**keywords, "fading": fitted})
        self.case = compared_case(task, keywords, Compared(held_out))

    # What a family may change

    @property
    def schemes(self) -> tuple[str, ...]:
        """The algorithms that the command fits unless it is told which."""
        return tuple(name for name in _SIMPLE_RULES if self._can_play(name))

    @property
    def evaluation_slots(self) -> int:
        """How many slots each policy is scored on by default."""
        return _MORE_THAN_A_SCORE * playing(self.case.task).evaluation_slots(self.case.task)

    def entries(self, options: Options) -> list[Entry]:
        """The rows to make. Refuse an `algo` that cannot play."""
        found = [self.scheme(scheme, options) for scheme in options.schemes]
        return [*found, *self.learner(options), *self.optimum(options, "optimum")]

    def row(self, algorithm: Algorithm) -> Row:
        """An algorithm's row, before any family gives it a title."""
        task = self.case.task
        columns = judging(task).columns(task, task.kwargs())
        snr_db = columns.get("snr_db")
        origin = algorithm.recipe.origin if algorithm.recipe else "yours"
        return Row(
            name=algorithm.name,
            snr_db=10 * math.log10(task.budget) if snr_db is None else snr_db,
            codebook="none",
            receiver=TUNED if algorithm.kind == "rule" else origin,
            feedback_bits=float(columns.get("feedback_bits", 0)),
            adaptive_rate=algorithm.adapts_rate,
        )

    def bounds(self, rows: Sequence[Row]) -> list[Row]:
        """The rows of what no policy exceeds, for each kind of rate among `rows`."""
        kinds = sorted({row.adaptive_rate for row in rows})
        return [row for kind in kinds if (row := self.bound(kind, rows[0].snr_db))]

    @classmethod
    def describe(cls, settings: Mapping[str, Any]) -> str:
        """The id, and the keywords that were given."""
        given = {
            key: f"{value:g}" if isinstance(value, float) else str(value)
            for key, value in settings.items()
            if key not in _NOT_KEYWORDS
        }
        pairs = [
            key if len(text) > _LONGEST_VALUE else f"{key}={text}" for key, text in given.items()
        ]
        return ", ".join([settings["env_id"].removeprefix(NAMESPACE), *pairs])

    @classmethod
    def cells(cls, row: Row) -> dict[str, str | None]:
        """A scored row's own columns, the least important last."""
        assert row.simulated
        return {
            "power": cell(row.simulated.power),
            "outage": None if row.simulated.outage is None else cell(row.simulated.outage),
            "analytic": None if row.analytic is None else cell(row.analytic),
        }

    @classmethod
    def remarks(cls, rows: Sequence[Row], settings: Mapping[str, Any]) -> list[str]:
        """What a reader of the table should also know."""
        return []

    @classmethod
    def figure(cls, tables: Sequence[Sequence[Row]], settings: Mapping[str, Any]) -> Figure:
        """Draw the rows of each SNR."""
        from harq_gym.benchmark._figures.bars import comparison_figure

        return comparison_figure(tables)

    # What all share

    @classmethod
    def print_rows(cls, rows: Sequence[Row], settings: Mapping[str, Any]) -> None:
        """Print the rows of one SNR. They may come from a stored file."""
        title = cls.title(settings, rows[0].snr_db)
        remarks = cls.remarks(rows, settings)
        _comparison_table.print_rows(title, rows, cls.cells, remarks, settings)

    @classmethod
    def title(cls, settings: Mapping[str, Any], snr_db: float) -> str:
        """The link at one of its SNRs. A user's environment has a budget, and no SNR."""
        is_ours = settings.get("env_id", NAMESPACE).startswith(NAMESPACE)
        return cls.describe({**settings, "snr_db": snr_db} if is_ours else settings)

    def entry(
        self, row: Row, algorithm: Algorithm, options: Options, case: Case | None = None
    ) -> Entry:
        """The job of an algorithm, or an error if it cannot play. The task is that of `case`."""
        case = case or self.case
        if algorithm.has_effort:
            algorithm = replace(algorithm, given={**algorithm.given, "effort": options.effort})
            row = replace(row, details={**row.details, "effort": options.effort})
        if algorithm.is_users:
            row = replace(row, details={**row.details, "users": True})
        fitted = case.fitted(algorithm)
        return Entry(row, Job(case, fitted, options.seed, options.evaluation_slots, _VERSION))

    def scheme(self, algorithm: Algorithm, options: Options) -> Entry:
        """One of our schemes that does not apply to this link loses only its row."""
        if algorithm.is_users or not algorithm.recipe:
            return self.entry(self.row(algorithm), algorithm, options)
        algorithm.recipe.check_family(self.case.task)
        try:
            self.check_scheme(algorithm)
            return self.entry(self.row(algorithm), algorithm, options)
        except ValueError as refusal:
            return Entry(replace(self.row(algorithm), note=" ".join(str(refusal).split())), None)

    def check_scheme(self, algorithm: Algorithm) -> None:
        """Refuse a scheme for a cause that its recipe does not know."""

    def learner(self, options: Options, case: Case | None = None) -> list[Entry]:
        """The entry of `Options.algo`, if there is one, which learns from `Options.slots`."""
        algorithm = options.algo
        case = case or self.case
        if algorithm is None:
            return []
        if options.slots is not None and algorithm.is_users:
            case = replace(case, total_slots=_checks.integer("slots", options.slots, 1))
        elif options.slots is not None:
            algorithm = replace(algorithm, given={"slots": options.slots})
        return [self.entry(self.row(algorithm), algorithm, options, case)]

    def optimum(self, options: Options, name: str) -> list[Entry]:
        """The entry of the task's optimum, if it can be solved."""
        if solving(self.case.task).why_no_optimum(self.case.task):
            return []
        optimal = Algorithm.named("optimal", {}, [])
        return [self.entry(replace(self.row(optimal), name=name), optimal, options)]

    def bound(self, adaptive_rate: bool, snr_db: float) -> Row | None:
        """What no policy exceeds on the fading that is scored, with any amount of feedback."""
        task = self.case.task
        if self.case.compared and (held_out := self.case.compared.held_out):
            task = find_task(task.env_id, **task.kwargs(spelled=False) | {"fading": held_out})
        if (found := solving(task).bound(task, adaptive_rate)) is None:
            return None
        value, name = found
        name = name[0].upper() + name[1:]
        return Row(name, snr_db, "any", "full CSI", math.inf, value, adaptive_rate=adaptive_rate)

    def _can_play(self, name: str) -> bool:
        try:
            Algorithm.named(name, {}, []).fitted(self.case.task, self.case.given, None)
        except ValueError:
            return False
        return True


#: What ``compare.json`` keeps among its settings, beside the link's keywords.
_NOT_KEYWORDS = ("env_id", *Options.__annotations__)


def compared_case(task: BaseTask, keywords: Mapping[str, Any], compared: Compared) -> Case:
    """The one task of a comparison, which these keywords made."""
    as_json = task.kwargs()
    given = {
        key: value if isinstance(value, str | int | float | None) else as_json.get(key)
        for key, value in keywords.items()
    }
    own_env = OwnEnv.of(task.env_id, [Path.cwd()])
    return Case(task.env_id, given, task, own_env=own_env, compared=compared)


def _algorithm(name: object, what: str) -> Algorithm:
    return Algorithm.named(_RELEASED_NAMES.get(str(name).lower(), name), {}, [Path.cwd()], what)
