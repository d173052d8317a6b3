"""What a comparison sets side by side on one downlink."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from harq_gym.agents import ALGORITHMS
from harq_gym.agents.settings import resolve
from harq_gym.baselines.downlink.rule import Rule
from harq_gym.baselines.downlink.rules import RULES
from harq_gym.benchmark._printing import cell
from harq_gym.benchmark._sweeps.algorithms import Algorithm
from harq_gym.benchmark._sweeps.cases import Compared
from harq_gym.benchmark.comparing import Comparison, Entry, Options
from harq_gym.benchmark.recipes import SOLVED, UNTUNED
from harq_gym.benchmark.rows import Row, best_rule, percent
from harq_gym.core.playing import playing
from harq_gym.core.rollout import play
from harq_gym.core.score import outage_with_pauses
from harq_gym.core.tally import Sums
from harq_gym.envs.downlink.ids import DEADLINE, LINK_ADAPTATION, SCHEDULER
from harq_gym.envs.downlink.task import DownlinkTask

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EVALUATION_SLOTS = 2_000_000
#: With several users, the learner's own length would take a comparison past two minutes.
_SCHEDULER_SLOTS = 2_000_000
#: OLLA as it is usually set.
USUAL_BLER = 0.1
USUAL_STEPS_DB = (1.0, 0.1)
#: The stretch of play that is drawn begins after so many slots, and is this long.
_UNSHOWN_SLOTS = 300
_SHOWN_SLOTS = 120
_LEAST_GAIN = 1e-10


class DownlinkComparison(Comparison):
    """The tuned rules, OLLA at 10%, the optimum where there is one, and a learner."""

    def __init__(self, env_id: str, keywords: Mapping[str, Any]) -> None:
        super().__init__(env_id, keywords)
        assert isinstance(self.case.task, DownlinkTask)
        self.task = self.case.task
        compared = self.case.compared or Compared()
        self.case = replace(self.case, compared=compared._replace(details=_details))
        #: For each id, whether this task has the choice that the id's rules make.
        self._has_choice = {
            LINK_ADAPTATION: len(self.task.rates) > 1 and self.task.users == 1,
            DEADLINE: len(self.task.powers) > 1,
            SCHEDULER: self.task.users > 1,
        }

    @property
    def schemes(self) -> tuple[str, ...]:
        """An id's own rules, and those for any other choice that the keywords have added."""
        return tuple(
            name
            for name, rule in RULES.items()
            if rule.home == self.task.env_id or self._has_choice[rule.home]
            if not rule.why_not(self.task)
        )

    @property
    def evaluation_slots(self) -> int:
        return _EVALUATION_SLOTS

    def entries(self, options: Options) -> list[Entry]:
        found = [self.scheme(scheme, options) for scheme in options.schemes]
        if self._has_choice[LINK_ADAPTATION]:
            found += [self._usual_olla(step_db, options) for step_db in USUAL_STEPS_DB]
        return [*found, *self.learner(options), *self.optimum(options, "optimum")]

    def row(self, algorithm: Algorithm) -> Row:
        return replace(super().row(algorithm), adaptive_rate=len(self.task.rates) > 1)

    def learner(self, options: Options, case: Any = None) -> list[Entry]:
        if not options.algo or options.algo.name not in ALGORITHMS:
            return super().learner(options, case)
        slots = options.slots
        if slots is None:
            slots = resolve(options.algo.name, {}, self.task)["slots"]
            if self.task.users > 1:
                slots = min(slots, _SCHEDULER_SLOTS)
        ((row, job),) = super().learner(replace(options, slots=slots), case)
        return [Entry(replace(row, details={"parameters": {"slots": slots}}), job)]

    def bounds(self, rows: Sequence[Row]) -> list[Row]:
        return []

    @classmethod
    def cells(cls, row: Row) -> dict[str, str | None]:
        assert row.simulated
        figures = row.simulated.details
        has_fairness = len(figures["user_throughput"]) > 1 and "fairness" in figures
        return {
            "lost": percent(row.details["lost"]),
            "power/\nbudget": f"{row.simulated.power / row.simulated.budget:.3f}",
            "first\nBLER": percent(figures.get("first_bler")),
            "latency": f"{figures['latency']:.2f}" if "latency" in figures else None,
            "fairness": f"{figures['fairness']:.3f}" if has_fairness else None,
        }

    @classmethod
    def remarks(cls, rows: Sequence[Row], settings: Mapping[str, Any]) -> list[str]:
        remarks = []
        if best := best_rule(rows):
            remarks.append(
                f"Gains are over the best rule, {best.name}, on the same channels and arrivals."
            )
        for row in rows:
            if row.receiver == SOLVED and row.analytic is not None:
                remarks.append(f"{row.name}: {cell(row.analytic)} by analysis")
            elif row.simulated and (parameters := row.details.get("parameters")):
                remarks.append(f"{row.name}: {', '.join(map(_assignment, parameters.items()))}")
        return remarks

    @classmethod
    def figure(cls, tables: Sequence[Sequence[Row]], settings: Mapping[str, Any]) -> Figure:
        from harq_gym.benchmark.downlink.timeline import comparison_figure

        return comparison_figure({cls.title(settings, rows[0].snr_db): rows for rows in tables})

    def _usual_olla(self, step_db: float, options: Options) -> Entry:
        olla = Algorithm.named("olla", {"target_bler": USUAL_BLER, "step_db": step_db}, [])
        row = replace(self.row(olla), name=f"olla at 10%, {step_db:g} dB", receiver=UNTUNED)
        return self.entry(row, olla, options)._replace(row=row)  # It shows no effort.


def _assignment(parameter: tuple[str, float]) -> str:
    name, value = parameter
    return f"{name}={value:.3g}" if isinstance(value, float) else f"{name}={value:,}"


def _details(policy: Any, task: DownlinkTask, sums: Sums) -> dict[str, Any]:
    """What a row keeps beside its scores. ``lost`` counts the packets that arrive in a pause."""
    return {
        "parameters": policy.parameters if isinstance(policy, Rule) else {},
        "lost": float(outage_with_pauses(task, sums.power, sums.outage)),
        "timeline": _timeline(policy, task),
    }


def _timeline(policy: Any, task: DownlinkTask) -> dict[str, Any]:
    """Some slots of one link. Every policy meets the same gains and arrivals in them."""
    infos = play(policy, playing(task).vector(task, 1), seed=0)
    shown = list(islice(infos, _UNSHOWN_SLOTS, _UNSHOWN_SLOTS + _SHOWN_SLOTS))
    keys = ("user", "attempt", "decoded", "mcs" if len(task.rates) > 1 else "cost")
    timeline = {key: [info[key][0].item() for info in shown] for key in keys}
    gains = np.array([info["gains"][0] for info in shown])
    snr_db = task.snr_db + 10 * np.log10(np.maximum(gains, _LEAST_GAIN))
    return timeline | {"snr_db": snr_db.round(2).tolist()}
