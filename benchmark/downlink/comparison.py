"""What a comparison sets side by side on one downlink."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from harq_gym.agents import train
from harq_gym.agents.settings import check_fit, resolve
from harq_gym.baselines.downlink.optimum import optimal, why_no_optimum
from harq_gym.baselines.downlink.rules import RULES
from harq_gym.baselines.downlink.tuning import tune
from harq_gym.benchmark._jobs.job import task_terms
from harq_gym.benchmark.contest import Comparison, Contender
from harq_gym.benchmark.downlink import details
from harq_gym.benchmark.downlink.printing import print_comparison
from harq_gym.benchmark.rows import Row
from harq_gym.core.policy import Policy
from harq_gym.envs.downlink.ids import DEADLINE, LINK_ADAPTATION, SCHEDULER
from harq_gym.envs.downlink.keywords import make_task
from harq_gym.phy.fading import Trace

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: With several users, the learner's own length would take a comparison past two minutes.
_SCHEDULER_SLOTS = 2_000_000
#: OLLA as it is usually set.
_USUAL_BLER, _USUAL_STEPS_DB = 0.1, (1.0, 0.1)
#: The share of a trace that is for learning and tuning. The rest is for scores.
_KEPT = 0.7


class DownlinkComparison(Comparison):
    """The tuned rules, OLLA at 10%, the optimum where there is one, and a learner."""

    evaluation_slots = 2_000_000

    def __init__(self, env_id: str, keywords: Mapping[str, Any]) -> None:
        self.settings = dict(keywords)
        self.task = self._scored = task = make_task(env_id, **keywords)
        if isinstance(task.fading, Trace):
            self.task, self._scored = (replace(task, fading=f) for f in task.fading.split(_KEPT))
        # An id's own rules, and those for any other choice that the keywords have added.
        choices = {
            LINK_ADAPTATION: len(task.rates) > 1 and task.users == 1,
            DEADLINE: len(task.powers) > 1,
            SCHEDULER: task.users > 1,
        }
        self._adapts_one_link = choices[LINK_ADAPTATION]
        self.schemes = tuple(
            name
            for name, rule in RULES.items()
            if (rule.home == task.env_id or choices[rule.home]) and not rule.why_not(task)
        )

    def contenders(
        self, algo: str, seed: int, slots: int | None, schemes: Sequence[str], effort: float
    ) -> list[Contender]:
        task, kwargs = self.task, self.task.kwargs(spelled=False)
        check_fit(algo, task)
        rule = partial(tune, env_id=task.env_id, seed=seed, effort=effort, progress=False, **kwargs)
        found = [
            self._entered(name, details.TUNED, partial(rule, name), effort=effort)
            for name in schemes
        ]
        for step in _USUAL_STEPS_DB if self._adapts_one_link else ():
            usual = partial(rule, "olla", target_bler=_USUAL_BLER, step_db=step)
            found.append(self._entered(f"olla at 10%, {step:g} dB", details.UNTUNED, usual))
        if slots is None:
            slots = resolve(algo, {}, task)["slots"]
            slots = min(slots, _SCHEDULER_SLOTS) if task.users > 1 else slots
        settings = resolve(algo, {"slots": slots}, task)
        learned = partial(train, task.env_id, algo, seed, kwargs, slots=slots, progress=False)
        found.append(self._entered(algo, details.LEARNED, learned, slots=slots, settings=settings))
        if not why_no_optimum(task):
            found.append(self._entered("optimum", details.SOLVED, partial(optimal, task)))
        return found

    def _entered(
        self, name: str, origin: str, make: Callable[[], Policy], **terms: Any
    ) -> Contender:
        task = self.task
        row = Row(name, task.snr_db, "none", origin, 0.0, adaptive_rate=len(task.rates) > 1)
        return Contender(
            row,
            make,
            {"env_id": task.env_id, "link": [task_terms(task), task_terms(self._scored)], **terms},
            {"fading": self._scored.fading},
            slow=origin == details.LEARNED,
            details=partial(details.of_play, self._scored, terms.get("slots")),
        )

    def completed(self, rows: list[Row]) -> list[Row]:
        return details.with_gains(rows)

    print_rows = staticmethod(print_comparison)

    @staticmethod
    def figure(tables: Sequence[Sequence[Row]], settings: Mapping[str, Any]) -> Figure:
        from harq_gym.benchmark.downlink.timeline import comparison_figure

        return comparison_figure(tables, settings)
